"""Eaton-Kortum trade with many sectors, and the estimator of Levchenko and Zhang (2016)."""

from .changes import counterfactual, counterfactual_path, gains_from_trade
from .convergence import Convergence as Convergence
from .convergence import convergence
from .data import Economy, Flows, Sectors
from .gravity import Gravity as Gravity
from .gravity import gravity
from .levels import solve, transition
from .results import Change as Change
from .results import Equilibrium as Equilibrium
from .synthetic import Simulation as Simulation
from .synthetic import simulate
from .technology import Calibration as Calibration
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
