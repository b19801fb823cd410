"""Trade and migration within a country, and the estimators of Fan (2019)."""

from .costs import Fit as Fit
from .costs import estimate_migration_costs, estimate_trade_costs
from .country import Country
from .economy import RegionalEconomy as RegionalEconomy
from .economy import invert
from .equilibrium import Equilibrium as Equilibrium
from .equilibrium import solve
from .opening import Opening as Opening
from .opening import opening, port_regressions
from .params import Params
from .synthetic import Simulation as Simulation
from .synthetic import simulate
from .wages import correlation, dispersion

__all__ = [
    "Country",
    "Params",
    "correlation",
    "dispersion",
    "estimate_migration_costs",
    "estimate_trade_costs",
    "invert",
    "opening",
    "port_regressions",
    "simulate",
    "solve",
]
