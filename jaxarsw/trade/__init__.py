"""Eaton-Kortum trade with many sectors, and the estimator of Levchenko and Zhang (2016)."""

from .data import Economy, Flows, Sectors
from .equilibrium import counterfactual, counterfactual_path, gains_from_trade, solve, transition
from .gravity import Gravity as Gravity
from .gravity import gravity
from .results import Change as Change
from .results import Equilibrium as Equilibrium
from .synthetic import Simulation as Simulation
from .synthetic import simulate
from .technology import Calibration as Calibration
from .technology import Convergence as Convergence
from .technology import calibrate, convergence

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
