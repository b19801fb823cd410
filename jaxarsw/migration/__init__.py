"""Trade and migration within a country, and the estimators of Fan (2019)."""

from .costs import Fit as Fit
from .costs import estimate_migration_costs, estimate_trade_costs
from .country import Country
from .draws import correlation
from .economy import Economy as Economy
from .economy import invert
from .equilibrium import Equilibrium as Equilibrium
from .equilibrium import solve
from .opening import Opening as Opening
from .opening import opening
from .params import Params
from .ports import port_regressions
from .synthetic import Simulation as Simulation
from .synthetic import simulate
from .wages import dispersion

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
