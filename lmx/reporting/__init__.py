"""Fits side by side, for a paper. Internal."""
