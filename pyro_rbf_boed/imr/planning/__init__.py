"""Design of the next shot, from a laboratory's settings and the posterior of its gel."""
