"""Arrays, stacks of small matrices and special functions, on NumPy and JAX alike. Internal."""
