"""Sampling from unnormalised densities: transforms, mixtures and sequential Monte Carlo."""
