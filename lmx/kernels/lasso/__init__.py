"""Penalised regression. Internal."""
