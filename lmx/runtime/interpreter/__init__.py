"""Traced kernels on NumPy, for jobs that would take longer to compile than to run."""
