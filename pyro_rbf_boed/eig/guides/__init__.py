"""Guides for Pyro's variational EIG estimators that work without tuning."""

from .public import Critic, FlowPosterior, GaussianPosterior, LikelihoodGuide, MarginalGuide

__all__ = ["Critic", "FlowPosterior", "GaussianPosterior", "LikelihoodGuide", "MarginalGuide"]
