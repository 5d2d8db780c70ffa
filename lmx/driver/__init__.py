"""The one driver of every iterative fit: a single search, or many in lanes. Internal."""
