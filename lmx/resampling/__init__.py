"""Simulation, refitting, the bootstrap and cross-validation. The public names are those of `lmx`."""
