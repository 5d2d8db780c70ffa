"""Functions of a fit: tests, marginal means, profiles and diagnostics. The public names are those of `lmx`."""
