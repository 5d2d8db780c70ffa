"""The linear model. Internal."""
