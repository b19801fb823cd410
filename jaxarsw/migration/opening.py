"""From autarky to trade: who gains, by distance to a port."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..display import Printed
from ..errors import InputError
from ..inputs.limits import TOLERANCE
from ..result import Figure, Result, on_demand
from ..trade.block import MAX_STEPS
from .economy import Economy
from .equilibrium import Equilibrium, solve

OUTCOMES = ("real_wage_low", "real_wage_high", "skill_premium", "population")
_COMPARED = (
    *("workers", "population", "wage", "real_wage", "skill_premium", "earnings", "utility"),
    *("price", "sector_price", "world_wage", "flows"),
)
_BANDS = 5


class Opening(Printed, Result, eqx.Module):
    """The result of `opening`: a country with foreign trade, beside the same in autarky.

    Attributes:
        autarky: The equilibrium with the ports closed.
        trade: The equilibrium with the ports open.
        port_km: Each region's distance to its nearest port, in km.
    """

    autarky: Equilibrium
    trade: Equilibrium
    port_km: Array

    @property
    def converged(self) -> Array:
        """Whether both equilibria were found."""
        return self.autarky.converged & self.trade.converged

    def ratio(self, name: str) -> Array:
        """An outcome with trade, over the same in autarky.

        Args:
            name: One of workers, population, real_wage, skill_premium and utility; or of wage,
                earnings, price, sector_price, world_wage and flows, which depend on the numeraire.

        Returns:
            The ratios, in the shape of that outcome. 1 means no change.

        Raises:
            InputError: If there is no such ratio.
        """
        if name not in _COMPARED:
            raise InputError(f"There is no ratio of {name!r}. Use {', '.join(_COMPARED)}.")
        return getattr(self.trade, name) / getattr(self.autarky, name)

    def to_frame(self) -> pd.DataFrame:
        """One row for each region. Nominal values are left out, as their units differ."""
        ratios = self.trade.to_frame() / self.autarky.to_frame()
        ratios = ratios[[*OUTCOMES, "utility_low", "utility_high"]].add_suffix("_ratio")
        return ratios.assign(
            port_km=np.asarray(self.port_km), population=np.asarray(self.trade.population)
        )

    def by_distance(self) -> pd.DataFrame:
        """Ports, then bands with equally many regions, weighted by autarky's population."""
        table, weights = self.to_frame(), np.asarray(self.autarky.population)
        km = table["port_km"]
        inland = km[km > 0] if km.any() else km
        edges = np.ceil(np.quantile(inland, np.arange(1, _BANDS + 1) / _BANDS))
        edges = np.unique(np.append(0, edges))
        band = pd.Index(edges[np.searchsorted(edges, km)], name="up_to_km")
        ratios = table.filter(like="_ratio").mul(weights, axis=0).groupby(band).sum()
        return ratios.div(pd.Series(weights).groupby(band).sum(), axis=0)

    def summary(self) -> dict[str, Any]:
        """Each ratio's mean over regions, weighted by autarky's population, and both solves."""
        ratios = self.to_frame().filter(like="_ratio").drop(columns="population_ratio")
        weights = np.asarray(self.autarky.population)
        means = {name: float(np.average(ratios[name], weights=weights)) for name in ratios}
        solves = {"autarky": self.autarky.summary(), "trade": self.trade.summary()}
        return means | {"converged": bool(self.converged)} | solves

    def plot(self) -> Figure:
        """A matplotlib figure of the changes by region against distance to a port."""
        return on_demand("report.migration", "by_port_distance")(self)

    def _printed(self) -> tuple[str, pd.DataFrame]:
        return "Trade over autarky, by distance to a port", self.by_distance().iloc[:, :4]


def opening(
    economy: Economy, *, tolerance: float = TOLERANCE, max_steps: int = MAX_STEPS
) -> Opening:
    """Compare the economy as it is with the same in autarky. Its regions trade in both.

    Args:
        economy: The fundamentals, from `invert`.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that each solve may take.

    Returns:
        Both equilibria, whose `by_distance()` shows who gains by distance to a port.

    Raises:
        InputError: If a fundamental is out of range, or has the wrong shape.
        ConvergenceError: If either equilibrium is not found. Under a trace, `converged` is false
            instead.
    """
    actual = solve(economy, tolerance=tolerance, max_steps=max_steps)
    closed = economy.replace(log_border_cost=jnp.full(3, jnp.inf))
    return Opening(solve(closed, tolerance=tolerance, max_steps=max_steps), actual, economy.port_km)
