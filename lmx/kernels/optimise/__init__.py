"""Minimise any criterion, in many lanes at once. Internal."""
