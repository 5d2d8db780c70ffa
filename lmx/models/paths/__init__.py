"""Shrinkage paths: the lasso, ridge and principal components. Internal."""
