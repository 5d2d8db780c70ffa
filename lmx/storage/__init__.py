"""Stored formats: saved results and checkpoints. They hold data only. Internal."""
