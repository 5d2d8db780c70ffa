"""Designed experiments. The public names are those of `lmx`, `lmx.designs` and `lmx.power`."""
