"""The elimination for a sparse crossing or an error structure. Internal."""
