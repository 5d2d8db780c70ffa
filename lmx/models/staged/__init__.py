"""Linear mixed models on the staged elimination: sparse crossings, and error structures. Internal."""
