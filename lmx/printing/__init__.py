"""Text and HTML of results. Internal."""
