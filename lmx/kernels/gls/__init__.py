"""Errors that are correlated, or have unequal variances. Internal."""
