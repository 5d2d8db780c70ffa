"""Generalised least squares. Internal."""
