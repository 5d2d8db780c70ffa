"""What the kinds that maximise a likelihood share. Internal."""
