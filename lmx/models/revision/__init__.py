"""Fit any kind of model again, with a change. Internal."""
