"""Random numbers, and responses made of them. Internal."""
