"""Lay out any grouping factors for `kernels/mixed/_crossing.py`, and order their elimination. Internal."""
