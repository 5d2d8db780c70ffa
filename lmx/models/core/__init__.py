"""What every kind of model shares: the model, the fit, and the parts that analyses ask for. Internal."""
