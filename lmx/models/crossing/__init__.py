"""Lay out any grouping factors for `kernels/_crossing.py`, and order their elimination. Internal."""
