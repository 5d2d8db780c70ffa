"""Random terms, one kind to a file, and what all models with random effects share. Internal."""
