"""The linear mixed model. Internal."""
