"""Least squares, and the Gaussian likelihood that all linear models end in. Internal."""
