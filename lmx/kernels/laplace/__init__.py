"""The likelihood of a generalised model, with any random effects integrated out. Internal."""
