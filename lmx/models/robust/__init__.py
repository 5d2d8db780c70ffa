"""Covariances that stay valid when rows are dependent within clusters. Internal."""
