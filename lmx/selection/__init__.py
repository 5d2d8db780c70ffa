"""Searches over models. The public names are those of `lmx`."""
