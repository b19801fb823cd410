"""Eaton-Kortum trade with many sectors, and the estimator of Levchenko and Zhang (2016)."""

from .changes import counterfactual, counterfactual_path, gains_from_trade
from .convergence import convergence
from .data import Economy, Flows, Sectors
from .gravity import gravity
from .levels import solve, transition
from .synthetic import simulate
from .technology import calibrate

__all__ = [
    "Economy",
    "Flows",
    "Sectors",
    "calibrate",
    "convergence",
    "counterfactual",
    "counterfactual_path",
    "gains_from_trade",
    "gravity",
    "simulate",
    "solve",
    "transition",
]
