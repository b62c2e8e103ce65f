"""An experiment as a Pyro model: its priors, its simulator and its noise."""
