"""`fit` and `Posterior`: from a model and its data to calibrated predictions."""
