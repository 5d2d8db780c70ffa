"""Generalised linear and mixed models. Internal."""
