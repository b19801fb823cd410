"""Quantitative spatial economics on JAX."""

from . import landuse, migration, model_2010, trade
from ._version import __version__
from .analysis.decomposition import Decomposition as Decomposition
from .analysis.decomposition import decompose
from .analysis.fit import ModelFit as ModelFit
from .analysis.fit import model_fit
from .analysis.sensitivity import Sensitivity
from .analysis.stability import Stability as Stability
from .analysis.stability import stability
from .city.data import City, Fundamentals, Shock
from .city.equilibrium import counterfactual, solve
from .city.inversion import invert
from .city.land import to_floor_price, to_land_price
from .city.minutes import computed_times, sharded_times
from .city.params import Params
from .city.results import Counterfactual as Counterfactual
from .city.results import Equilibrium as Equilibrium
from .city.results import Inversion as Inversion
from .city.synthetic import synthetic_city
from .errors import ConvergenceError, DataNotice, InputError
from .estimation.gmm.estimate import estimate
from .estimation.gmm.inputs import Episode, Targets
from .estimation.gmm.moments import Moments
from .estimation.gmm.results import Estimate as Estimate
from .estimation.gravity.districts import DistrictGravity as DistrictGravity
from .estimation.gravity.districts import district_gravity, epsilon_from_wages
from .estimation.gravity.regression import Gravity as Gravity
from .estimation.gravity.regression import gravity
from .estimation.montecarlo.design import Design
from .estimation.montecarlo.results import MonteCarlo as MonteCarlo
from .estimation.prices import BlockPrices as BlockPrices
from .estimation.reduced_form.estimate import difference_in_differences
from .estimation.reduced_form.results import TreatmentEffects as TreatmentEffects
from .io.blocks.grid import to_grid
from .io.blocks.regions import share_within
from .io.blocks.sales import block_prices
from .io.city import read_city
from .io.landuse import read_land_use
from .io.migration import read_country
from .io.networks.travel_times import travel_times
from .io.observed import Observed as Observed
from .io.observed import read_observed
from .io.pairs.flows import read_flows
from .io.results.export import export
from .io.results.resume import monte_carlo
from .io.results.save import load, save
from .io.trade import read_trade
from .startup import setup
from .transport.results import TravelTimes as TravelTimes

__all__ = [
    "City",
    "ConvergenceError",
    "DataNotice",
    "Design",
    "Episode",
    "Fundamentals",
    "InputError",
    "Moments",
    "Params",
    "Sensitivity",
    "Shock",
    "Targets",
    "__version__",
    "block_prices",
    "computed_times",
    "counterfactual",
    "decompose",
    "difference_in_differences",
    "district_gravity",
    "epsilon_from_wages",
    "estimate",
    "export",
    "gravity",
    "invert",
    "landuse",
    "load",
    "migration",
    "model_2010",
    "model_fit",
    "monte_carlo",
    "read_city",
    "read_country",
    "read_flows",
    "read_land_use",
    "read_observed",
    "read_trade",
    "save",
    "setup",
    "sharded_times",
    "share_within",
    "solve",
    "stability",
    "synthetic_city",
    "to_floor_price",
    "to_grid",
    "to_land_price",
    "trade",
    "travel_times",
]
