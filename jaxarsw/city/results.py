"""What the model returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from .. import display
from ..errors import ConvergenceError, InputError
from ..numerics import memory
from ..numerics.arrays import (
    Matrix,
    Vector,
    as_float64,
    is_traced,
    max_norm,
    safe_divide,
    safe_log,
    scaled_exp,
)
from ..numerics.kernels.product import Form, differentiable_entries
from ..result import on_demand
from . import equations
from .assumed import meaningless
from .checks import Ids, block_names
from .commuting import PairFactors, commuting_kernel
from .data import City, Fundamentals, Located
from .minutes import as_travel_time, whole_matrix
from .pairs import Pairs
from .params import Params
from .tipping import Tipping

LEVELS = (
    "floor_price",
    "wage",
    "workers",
    "residents",
    "productivity",
    "amenity",
    "production_fundamentals",
    "residential_fundamentals",
    "floor_space",
    "commercial_share",
    "expected_income",
    "density_of_development",
    "land_price",
    "wedge",
    "residential_floor_price",
    "traded_workers",
    "market_access",
    "output",
    "production_spillover_sum",
    "residential_spillover_sum",
    "workplace_amenity",
)
RATIOS = ("floor_price", "wage", "workers", "residents")


class Equilibrium(Located):
    """Every block's outcomes. If `converged` is false, which only a trace allows, all are NaN."""

    floor_price: Vector
    wage: Vector
    workers: Vector
    residents: Vector
    productivity: Vector
    amenity: Vector
    production_fundamentals: Vector
    residential_fundamentals: Vector
    floor_space: Vector
    commercial_share: Vector
    expected_income: Vector
    wedge: Vector
    population: Array
    utility: Array
    params: Params
    converged: Array
    residual: Array
    steps: Array
    # Results from files of format 1 that hold no travel times lack these three.
    market_access: Vector | None = eqx.field(default=None, kw_only=True)
    production_spillover_sum: Vector | None = eqx.field(default=None, kw_only=True)
    residential_spillover_sum: Vector | None = eqx.field(default=None, kw_only=True)
    # Only a baseline with observed wages has the first, and with observed commuters the second.
    workplace_amenity: Vector | None = eqx.field(default=None, kw_only=True)
    pair_factors: PairFactors | None = eqx.field(default=None, kw_only=True)
    # An inversion is not tested, and neither was a result in a file of format 1.
    tipping: Tipping | None = eqx.field(default=None, kw_only=True)

    @property
    def tipped(self) -> Array:
        """Whether the solve met an unstable equilibrium or tipped. `tipping` has the details."""
        if self.tipping is None:
            raise InputError("This result was not tested for tipping. Pass it to `stability`.")
        return self.tipping.tipped

    @property
    def density_of_development(self) -> Vector:
        mu = jnp.asarray(self.params.mu)[..., None]
        return equations.density_of_development(self.floor_space, self.area, mu)

    @property
    def land_price(self) -> Vector:
        return equations.land_price(self.floor_price, jnp.asarray(self.params.mu)[..., None])

    @property
    def residential_floor_price(self) -> Vector:
        return self.floor_price / jnp.where(self.productivity > 0, self.wedge, 1.0)

    @property
    def traded_workers(self) -> Vector:
        """Those who make the traded good: all workers, unless there is a non-traded one."""
        params = jax.tree.map(lambda value: jnp.asarray(value)[..., None], self.params)
        pay, local = equations.wage_bills(
            self.wage, self.workers, self.expected_income, self.residents, params
        )
        return jnp.maximum(safe_divide(pay - local, self.wage), 0)

    @property
    def output(self) -> Vector:
        """The value of what each block makes, in the unit of wages."""
        alpha = jnp.asarray(self.params.alpha)[..., None]
        return equations.output(self.wage, self.workers, self.traded_workers, alpha)

    def commuting_flows(self, travel_time: Any = None) -> Matrix:
        """Commuters from each home (rows) to each workplace: a new N x N matrix."""
        memory.require(24 * self.size**2, "The matrix of flows", "Use the sums in `to_frame()`.")
        minutes = whole_matrix(self._minutes(travel_time))
        omega, _ = workplace_pull(self)
        nu = jnp.asarray(self.params.nu)
        pull = differentiable_entries(minutes, nu, Form(), jnp.asarray(False)) * omega
        if (factors := commuting_of(self)["pair_factors"]) is not None:
            pull *= factors.matrix()
        flows = safe_divide(self.residents, pull.sum(axis=1))[:, None] * pull
        gap = max_norm(safe_divide(flows.sum(axis=0) - self.workers, self.workers))
        if not is_traced(gap) and gap > 1e-6 + 10 * self.residual:
            raise InputError("These are not the travel times that this result was solved with.")
        return flows

    def fundamentals(self, travel_time: Any = None) -> Fundamentals:
        """What `solve` needs to find this equilibrium again."""
        given = (self.production_fundamentals, self.residential_fundamentals, self.floor_space)
        minutes = self._minutes(travel_time)
        others = (self.area, minutes, self.ids, self.x, self.y, self.wedge)
        return Fundamentals(*given, *others, **commuting_of(self), assumed=self.assumed)

    def to_frame(self) -> pd.DataFrame:
        """One row for each block, indexed by id, without levels that rest on `assumed` data."""
        return self._frame((*LEVELS, "area", "x", "y"))

    def summary(self) -> dict[str, Any]:
        """The figures that describe the whole city, as plain Python values."""
        figures = {
            "blocks": self.size,
            "population": float(self.population),
            "utility": float(self.utility),
            "converged": bool(self.converged),
            "residual": float(self.residual),
            "steps": int(self.steps),
            "parameters": self.params.to_dict(),
        }
        amenity, factors = commuting_of(self).values()
        if self.assumed:
            figures["assumed"] = list(self.assumed)
        if amenity is not None:
            figures["observed_wages"] = True
        if factors is not None:
            figures["flow_weight"] = float(factors.weight)
        if self.tipping is not None:
            figures["tipping"] = self.tipping.summary(self.ids)
        return {name: figures[name] for name in figures if name not in meaningless(self.assumed)}

    def plot(self, *names: str, shapes: Any = None, centre: Any = None) -> Any:
        """A matplotlib figure with a map and a gradient for each of these columns of `to_frame()`.

        `shapes` is a GIS file or a GeoDataFrame with the blocks' ids. Distances are from the block
        `centre`, or else from the centre of jobs.
        """
        return on_demand("report.blocks", "plot")(self, names, shapes, centre)

    def __repr__(self) -> str:
        title = f"{type(self).__name__} of {np.shape(self.area)[-1]:,} blocks"
        if is_traced(self) or np.ndim(self.utility) or np.asarray(self.converged).dtype != bool:
            return f"{title} (traced or batched)"
        state = "converged" if self.converged else "NOT CONVERGED"
        if self.tipping is not None and self.tipping.tipped:
            title += ", which TIPS or is UNSTABLE"
        lines = [f"{title}: {state} in {self.steps} steps, residual {self.residual:.1e}"]
        return "\n".join(lines + [f"  {name:<22}{text}" for name, text in self._headlines()])

    def _repr_html_(self) -> str:
        title, *lines = repr(self).splitlines()
        if not lines:
            return display.html(title)
        frame = self.to_frame()
        changes_first = sorted(frame, key=lambda name: not name.endswith("_ratio"))
        blocks = display.table(frame[changes_first], whole=False)
        return display.html(title, display.facts(self._headlines()), blocks)

    def _headlines(self) -> list[tuple[str, str]]:
        lines = [
            ("population", f"{self.population:,.0f}"),
            ("utility", f"{self.utility:.6g}"),
            ("blocks with jobs", f"{np.count_nonzero(self.workers):,}"),
            ("blocks with residents", f"{np.count_nonzero(self.residents):,}"),
        ]
        return [line for line in lines if line[0] not in meaningless(self.assumed)]

    def _minutes(self, travel_time: Any) -> Matrix:
        if travel_time is None:
            raise InputError(
                "Only the result of `invert` keeps its travel times, so that batches stay small. "
                "Pass travel_time=... as well."
            )
        return as_travel_time(travel_time, self.ids, self.size)


class Inversion(Equilibrium):
    """An observed city, with the fundamentals that make it an equilibrium."""

    city: City  # with observed commuters, its workers and residents are their sums
    observed_wages: Vector | None = eqx.field(default=None, kw_only=True)
    observed_flows: Pairs | None = eqx.field(default=None, kw_only=True)

    __repr__ = Equilibrium.__repr__

    def _minutes(self, travel_time: Any) -> Matrix:
        return self.city.travel_time if travel_time is None else super()._minutes(travel_time)


class Counterfactual(Equilibrium):
    """The equilibrium after a shock, in the units of `baseline`."""

    baseline: Equilibrium
    closure: str = eqx.field(static=True)

    __repr__ = Equilibrium.__repr__

    def ratio(self, name: str) -> Array:
        """New over old for a field, such as "utility" or "wage". NaN where the old is zero."""
        new, old = getattr(self, name), getattr(self.baseline, name)
        if new is None or old is None:
            raise InputError(f"This result or its baseline has no {name}, so there is no ratio.")
        return jnp.where(old == 0, jnp.nan, safe_divide(new, old))

    def to_frame(self) -> pd.DataFrame:
        ratios = {f"{name}_ratio": np.asarray(self.ratio(name)) for name in RATIOS}
        return super().to_frame().assign(**ratios)

    def summary(self) -> dict[str, Any]:
        ratios = {f"{name}_ratio": float(self.ratio(name)) for name in ("population", "utility")}
        return {"closure": self.closure} | ratios | super().summary()

    def _headlines(self) -> list[tuple[str, str]]:
        lines = [("closure", f"{self.closure} city")]
        for name in ("utility", "population"):
            lines.append((name, f"{round(float(self.ratio(name)) - 1, 9) + 0.0:+.3%}"))
        for name in RATIOS:
            change = np.asarray(self.ratio(name)) - 1
            lines.append((name, f"from {np.nanmin(change):+.1%} to {np.nanmax(change):+.1%}"))
        return lines


def fields_of(result: Equilibrium) -> dict[str, Any]:
    """The fields that all results share."""
    return {name: getattr(result, name, None) for name in Equilibrium.__dataclass_fields__}


def commuting_of(blocks: Located) -> dict[str, Any]:
    """The fundamentals that observed wages and commuters add. Each is None without them."""
    return {name: getattr(blocks, name, None) for name in ("workplace_amenity", "pair_factors")}


def workplace_pull(result: Equilibrium) -> tuple[Vector, Array]:
    """Omega over its largest value, and the log of that value."""
    amenity = commuting_of(result)["workplace_amenity"]
    log_omega = equations.log_workplace_pull(safe_log(result.wage), amenity, result.params)
    return scaled_exp(log_omega, result.workers > 0)


def with_sums(base: "Inversion") -> "Inversion":
    """The inversion with market access and both spillover sums, which older files lack."""
    if base.market_access is not None:
        return base
    bare = as_float64((Equilibrium(**fields_of(base)), base.city.travel_time))
    return dataclasses.replace(base, **_sums(*bare))


@jax.jit
def _sums(result: Equilibrium, minutes: Matrix) -> dict[str, Any]:
    _, production, residential = equations.city_kernels(minutes, result.params)
    omega, log_scale = workplace_pull(result)
    access = commuting_kernel(result.pair_factors, minutes, result.params.nu).dot(omega)
    return {
        "market_access": equations.market_access(safe_log(access) + log_scale, access > 0),
        "production_spillover_sum": equations.nearby_density(
            production, result.workers, result.area
        ),
        "residential_spillover_sum": equations.nearby_density(
            residential, result.residents, result.area
        ),
    }


def not_converged(
    task: str, result: dict[str, Any], tolerance: float, gaps: Any, ids: Ids, advice: str
) -> ConvergenceError:
    """The error for a failed solve. `gaps` is each block's largest residual."""
    worst = np.argsort(-np.nan_to_num(np.abs(gaps), nan=np.inf), kind="stable")[:5]
    return ConvergenceError(
        f"{task} did not converge: after {int(result['steps']):,} steps the residual is "
        f"{float(result['residual']):.3g}, above the tolerance {tolerance:g}. "
        f"The worst blocks are {block_names(ids, worst)}. {advice}"
    )
