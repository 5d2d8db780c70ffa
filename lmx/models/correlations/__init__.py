"""Correlations and variance functions, one to a file. They serve `gls`, `lmer` and `mmrm` alike. Internal."""
