"""Models: a design goes in, a frozen fit comes out. The public names are those of `lmx`."""
