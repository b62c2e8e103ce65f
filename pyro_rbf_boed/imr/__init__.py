"""Inertial microcavitation rheometry: laser-made bubbles in soft gels.

``simulate`` solves for a bubble's radius, and ``experiment`` is the paper's design problem. ``read_traces``,
``fit_traces`` and ``next_shot`` lead from measured radii to the next shot.
"""

from .fitting.figures import plot_fit, plot_marginals, plot_pairs, plot_residuals, plot_shots
from .fitting.fit import fit_traces
from .fitting.gel import GelFit
from .paper import experiment
from .physics.constants import Constants
from .physics.laws import LAWS, PAPER_LAWS, StressLaw
from .physics.ops import exp, log, pointwise, sqrt, tanh
from .planning.advice import Advice
from .planning.lab import Lab
from .planning.next_shot import next_shot
from .reading.trace import Trace
from .reading.traces import EXAMPLE, read_traces
from .solver.forward import simulate, solve
from .solver.grids import Accuracy
from .solver.solution import Solution
from .solver.status import Status

__all__ = [
    "EXAMPLE",
    "LAWS",
    "PAPER_LAWS",
    "Accuracy",
    "Advice",
    "Constants",
    "GelFit",
    "Lab",
    "Solution",
    "Status",
    "StressLaw",
    "Trace",
    "exp",
    "experiment",
    "fit_traces",
    "log",
    "next_shot",
    "plot_fit",
    "plot_marginals",
    "plot_pairs",
    "plot_residuals",
    "plot_shots",
    "pointwise",
    "read_traces",
    "simulate",
    "solve",
    "sqrt",
    "tanh",
]
