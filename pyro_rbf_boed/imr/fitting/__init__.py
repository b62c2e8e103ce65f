"""Hierarchical Bayesian inference of a gel's stress law and parameters from measured radius traces.

A *shot* is one bubble's record. Lengths are in units of its maximum radius Rmax, and times in Rmax/Uc, where Uc =
√(p∞/ρ). The fit works in *normal scores* z = Φ⁻¹(F(θ)), for the prior's distribution function F, so that every prior is
N(0, I). A shot's scores are those of the law's P free parameters, and then of its three nuisance parameters.
"""
