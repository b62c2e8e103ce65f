"""One RBF fit to one simulator: its coordinates, training data, hyperparameters and predictions."""
