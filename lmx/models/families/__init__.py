"""Families of responses, one to a file. Internal."""
