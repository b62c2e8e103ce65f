"""Bayesian optimal experimental design in Pyro, for expensive simulators.

An ``Experiment`` is a Pyro model, and ``with_surrogate`` makes it cheap. ``estimate_eig`` scores a design,
``optimize_design`` finds the best, and ``infer`` turns the data into the next prior. The method is that of
Chu, Estrada and Bryngelson, *Accelerating Bayesian Optimal Experimental Design via Local Radial Basis
Functions: Application to Soft Material Characterization*.
"""

import lazy_loader

__version__ = "0.2.0"

# The stub beside this file lists the public names. They load on first use, so that --help needs no torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
