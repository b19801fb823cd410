"""What the city models return.

Neither model's results are instances of the other's, so that nothing written for one model can take
a result of the other and apply the wrong equations.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from .. import display
from ..errors import InputError
from ..numerics import memory
from ..numerics.arrays import (
    Matrix,
    Vector,
    as_float64,
    in_numpy,
    is_traced,
    library_for,
    max_norm,
    on_host,
    safe_divide,
    safe_log,
    scaled_exp,
)
from ..numerics.compiling.programs import program
from ..numerics.kernels.exponential import Form, differentiable_entries
from ..result import Figure, Result, Shapes, on_demand
from ..transport.traffic.results import Traffic
from . import equations
from .assumed import meaningless
from .commuting import PairFactors, commuting_kernel
from .data import City, Fundamentals, Located, additions_of, altered, frame_of
from .feedback import WithoutSpillovers
from .lines import Segments
from .minutes import TravelTimes, as_travel_time, whole_matrix
from .modes import ModeChoice, Riders
from .pairs import Pairs
from .params import STATED, Origins, Params
from .parts.budget import revenue
from .parts.built_in import FACTOR_COLUMNS, built_in_variants, with_variants
from .parts.core import Behaviour, Columns, Labour, undo, welfare_of
from .parts.types import BY_BLOCK, OWN_PARAMETERS, TOTALS, Workers
from .parts.variant import Variant, described
from .provenance import parameter_lines, parameters_of, spillover_lines, spillovers_of
from .tipping import Tipping
from .travel import ChargedCommutes

RATIOS = ("floor_price", "wage", "workers", "residents")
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
    *FACTOR_COLUMNS,
    "residential_floor_price",
    "traded_workers",
    "market_access",
    "output",
    "production_spillover_sum",
    "residential_spillover_sum",
    "workplace_amenity",
)


class CityResult(Located, Result):
    """Every block's outcomes. If `converged` is false, which only a trace allows, all are NaN.

    Attributes:
        floor_price: Q, in the data's unit. Where there are firms, it is what they pay.
        wage: w, by workplace. It is 0 in a block without jobs.
        workers: H_M, the people who work in each block.
        residents: H_R, the people who live in each block.
        productivity: A, with spillovers.
        amenity: B, with any spillovers.
        production_fundamentals: a, productivity without spillovers.
        floor_space: L, in units that cost `floor_price` each.
        commercial_share: The share of spending on floor space that is firms', from 0 to 1.
        expected_income: What a resident of each block expects to earn, in the unit of wages.
        wedge: The commercial floor price over the residential one, where there are firms.
        population: The number of people in the city.
        utility: Expected utility. Only its ratio between two equilibria has a meaning.
        params: The parameters. Passed to another function, they all count as stated.
        origins: The names of those that were not stated, each with "fitted" or "borrowed". None
            for a result from a file of format 1 or 2, which does not say.
        converged: Whether the equilibrium conditions hold to the tolerance.
        residual: The largest gap that is left in them, in logs.
        steps: The number of steps that the solver took.
        tipping: What the solve found out about tipping. None for an inversion, which is not
            tested, and for a result from a file of format 1.
    """

    floor_price: Vector
    wage: Vector
    workers: Vector
    residents: Vector
    productivity: Vector
    amenity: Vector
    production_fundamentals: Vector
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
    tipping: Tipping | None = eqx.field(default=None, kw_only=True)
    origins: Origins | None = eqx.field(static=True, default=(), kw_only=True)

    if TYPE_CHECKING:  # a field in one model, and another name for `amenity` in the other

        @property
        def residential_fundamentals(self) -> Vector: ...

    def _columns(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def types(self) -> Mapping[str, "TypeOutcomes"]:
        """Each type of worker's own outcomes, by name. It is empty in a city without types."""
        return {each.name: self._of_type(each) for each in additions_of(self).worker_types or ()}

    def _of_type(self, each: Workers) -> "TypeOutcomes":
        return TypeOutcomes(**_type_fields(self, each))

    def groups(self) -> Sequence["CityResult"]:
        """The outcomes of each type of worker, or of everyone if there are no types."""
        return [*self.types.values()] or [self]

    def levels(self) -> Columns:
        """Every stored outcome by name, with those of variants and of types."""
        own = {
            name: getattr(self, name) for name in (*self._columns(), *TOTALS) if name in vars(self)
        }
        return {name: value for name, value in own.items() if value is not None} | variant_values(
            self
        )

    @property
    def has_wages(self) -> bool:
        """Whether wages were observed, so that amounts are money."""
        additions = additions_of(self)
        return additions.workplace_amenity is not None or additions.worker_types is not None

    @property
    def tipped(self) -> Array:
        """Whether the solve met an unstable equilibrium or tipped. `tipping` has the details."""
        if self.tipping is None:
            raise InputError("This result was not tested for tipping. Pass it to `stability`.")
        return self.tipping.tipped

    @property
    def residential_floor_price(self) -> Vector:
        """What residents pay for a unit of floor space."""
        return in_numpy(_rent, self.floor_price, self.productivity, self.wedge)

    def commuting_flows(self, travel_time: TravelTimes | None = None) -> Matrix:
        """Commuters from each home (rows) to each workplace.

        Args:
            travel_time: The minutes that the result was solved with. An inversion has its own,
                and a result with modes needs none.

        Returns:
            A new N x N matrix of people.

        Raises:
            InputError: If the travel times are missing or wrong, or the matrix is too large.
        """
        modes = _modes(self)
        if isinstance(modes, Riders):
            return modes.after.sum(axis=-3)
        memory.require(24 * self.size**2, "The matrix of flows", "Use the sums in `to_frame()`.")
        minutes = whole_matrix(self.minutes(travel_time))
        _refuse_charges(self, "its matrix of flows")
        if self.types:
            return jnp.stack([each.commuting_flows(minutes) for each in self.groups()]).sum(axis=0)
        omega, _ = workplace_pull(self)
        nu = jnp.asarray(self.params.nu)
        pull = differentiable_entries(minutes, nu, Form(), jnp.asarray(False)) * omega
        factors = additions_of(self).pair_factors
        if factors is not None:
            pull *= factors.matrix()
        flows = safe_divide(self.residents, pull.sum(axis=1))[:, None] * pull
        gap = max_norm(safe_divide(flows.sum(axis=0) - self.workers, self.workers))
        if not is_traced(gap) and gap > 1e-6 + 10 * self.residual:
            raise InputError("These are not the travel times that this result was solved with.")
        return flows

    def fundamentals(self, travel_time: TravelTimes | None = None) -> Fundamentals:
        """What `solve` needs to find this equilibrium again.

        Args:
            travel_time: The minutes that the result was solved with. An inversion has its own.

        Returns:
            The fundamentals, with the blocks' areas, ids and coordinates.

        Raises:
            InputError: If the travel times are missing.
        """
        _refuse_charges(self, "fundamentals for `solve`")
        has_travel = getattr(self, "traffic", None) or _modes(self)
        if self.types or isinstance(self, TypeOutcomes) or has_travel:
            raise InputError(
                "`solve` takes no types of worker, traffic or modes. Use `counterfactual`."
            )
        names = ("production_fundamentals", "residential_fundamentals")
        own = (*names, *FACTOR_COLUMNS, *Located.__dataclass_fields__)
        given = {name: getattr(self, name) for name in own} | additions_of(self)._asdict()
        given["floor_space"] = floor_stock(self)
        del given["worker_types"]
        return Fundamentals(**given, travel_time=self.minutes(travel_time))

    def to_frame(self) -> pd.DataFrame:
        """The outcomes as a table.

        Returns:
            One row for each block, indexed by id, without levels that rest on `assumed` data.

        Raises:
            InputError: If the result is a batch.
        """
        frame = frame_of(self, (*self._columns(), "area", "x", "y"))
        for name, column in variant_values(self).items():
            if np.ndim(column) and (
                hasattr(self, name) or name in frame or name.endswith("_ratio")
            ):
                raise InputError(f"A variant's column cannot be named {name}. Choose another name.")
            if np.ndim(column):
                frame[name] = np.asarray(column)
        return frame

    def summary(self) -> dict[str, Any]:
        """The figures that describe the whole city, as plain Python values.

        Returns:
            The size, population, utility, parameters and state of the solve, by name.
        """
        figures = {
            "blocks": self.size,
            "population": float(self.population),
            "utility": float(self.utility),
            "converged": bool(self.converged),
            "residual": float(self.residual),
            "steps": int(self.steps),
        } | parameters_of(self)
        _, factors, variants, _ = additions_of(self)
        if self.assumed:
            figures["assumed"] = list(self.assumed)
        if self.has_wages:
            figures["observed_wages"] = True
        if factors is not None:
            figures["flow_weight"] = float(factors.weight)
        if variants is not None:
            figures["variants"] = [described(variant)[0] for variant in variants]
            own = _without_types(self)
            figures["variant_columns"] = [name for name in own if np.ndim(own[name])]
            figures["variant_totals"] = _variant_totals(self)
        if self.types:
            figures["types"] = {name: each.own_figures() for name, each in self.types.items()}
        modes = _modes(self)
        if modes is not None:
            figures |= modes.summary()
        if self.tipping is not None:
            figures["tipping"] = self.tipping.summary(self.ids)
        return {name: figures[name] for name in figures if name not in meaningless(self.assumed)}

    def plot(
        self,
        *names: str,
        shapes: Shapes | None = None,
        centre: str | int | None = None,
        lines: Result | pd.DataFrame | None = None,
    ) -> Figure:
        """Draw a map, and a gradient by distance, for some columns of `to_frame()`.

        Args:
            *names: The columns, such as "amenity_ratio". By default, the three that say most.
            shapes: A GIS file or a GeoDataFrame with the blocks' ids. Without it, blocks are dots.
            centre: The id of the block that distances are from. By default, the centre of jobs.
            lines: New lines to draw on each map: the result of `travel_times`, or a table of
                from_x, from_y, to_x and to_y. By default, those that the result keeps.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: If there is no such column or block.
        """
        return on_demand("report.blocks", "plot")(self, names, shapes, centre, lines)

    def __repr__(self) -> str:
        title = f"{type(self).__name__} of {np.shape(self.area)[-1]:,} blocks"
        if is_traced(self) or np.ndim(self.utility) or np.asarray(self.converged).dtype != bool:
            return f"{title} (traced or batched)"
        state = "converged" if self.converged else "NOT CONVERGED"
        if self.tipping is not None and self.tipping.tipped:
            title += ", which TIPS or is UNSTABLE"
        lines = [f"{title}: {state} in {self.steps} steps, residual {self.residual:.1e}"]
        return "\n".join(lines + [f"  {name:<22}{text}" for name, text in self.headlines()])

    def _repr_html_(self) -> str:
        title, *lines = repr(self).splitlines()
        if not lines:
            return display.html(title)
        frame = self.to_frame()
        changes_first = sorted(frame, key=lambda name: not name.endswith("_ratio"))
        blocks = display.table(frame[changes_first], whole=False)
        return display.html(title, display.facts(self.headlines()), blocks)

    def headlines(self) -> list[tuple[str, str]]:
        """The few facts that are printed.

        Returns:
            Each fact's label and its text.
        """
        lines = [
            ("population", f"{self.population:,.0f}"),
            ("utility", f"{self.utility:.6g}"),
            ("blocks with jobs", f"{np.count_nonzero(self.workers):,}"),
            ("blocks with residents", f"{np.count_nonzero(self.residents):,}"),
        ]
        shown = [line for line in lines if line[0] not in meaningless(self.assumed)]
        return shown + _closing_lines(self)

    def minutes(self, travel_time: TravelTimes | None = None) -> Matrix:
        """The travel times that go with this result.

        Args:
            travel_time: Minutes from home (rows) to work. Only an inversion keeps its own.

        Returns:
            Those that are given, once checked, or else the inversion's.

        Raises:
            InputError: If there are none, or they do not fit the blocks.
        """
        if travel_time is not None:
            return as_travel_time(travel_time, self.ids, self.size)
        if isinstance(self, Inverted):
            return self.city.travel_time
        raise InputError(
            "Only the result of `invert` keeps its travel times, so that batches stay small. "
            "Pass travel_time=... as well."
        )


class Inverted(CityResult):
    """A result that reproduces an observed `city`."""

    city: City


class Changed(CityResult):
    """A result that follows a change to `baseline`, in a "closed" or "open" city (`closure`).

    Attributes:
        floor_supply_elasticity: Each block's, or None for a result from an older file.
        new_lines: For maps to draw: from_x, from_y, to_x and to_y of each link that was opened.
            Commands and `appraise` fill it in.
        without_spillovers: What the shock does if spillovers stay as they were. None if a variant
            replaces them, from an older file, or under a trace with stated spillovers.
    """

    baseline: CityResult
    closure: str = eqx.field(static=True)
    floor_supply_elasticity: Vector | None = eqx.field(default=None, kw_only=True)
    new_lines: Segments = eqx.field(static=True, default=(), kw_only=True)
    without_spillovers: WithoutSpillovers | None = eqx.field(default=None, kw_only=True)

    if TYPE_CHECKING:  # a change's types are changes too

        @property
        def types(self) -> Mapping[str, "TypeChange"]: ...

        def groups(self) -> Sequence["Changed"]: ...

    def _of_type(self, each: Workers) -> "TypeOutcomes":
        old = self.baseline.types[each.name]
        return TypeChange(**_type_fields(self, each), baseline=old, closure=self.closure)

    def ratio(self, name: str) -> Array:
        """New over old.

        Args:
            name: A figure such as "utility", or a column such as "wage".

        Returns:
            One ratio, or one for each block. It is NaN where the old value is zero.

        Raises:
            InputError: If the result or its baseline lacks that column.
        """
        new, old = _outcome(self, name), _outcome(self.baseline, name)
        if new is None or old is None:
            raise InputError(f"This result or its baseline has no {name}, so there is no ratio.")
        return in_numpy(_ratio, new, old)

    def to_frame(self) -> pd.DataFrame:
        """The outcomes as a table.

        Returns:
            One row for each block: new levels, and then the ratio of each that the baseline has
            too, beginning with prices, wages and people.
        """
        frame = super().to_frame()
        first = [*RATIOS, *(f"{name}_{kind}" for kind in self.types for name in RATIOS[1:])]
        # Of all ratios, only those of the spillovers' sums depend on areas.
        unknown = "_spillover_sum" if "area" in self.assumed else ()
        ratios = {
            f"{name}_ratio": np.asarray(self.ratio(name))
            for name in dict.fromkeys([*first, *self._columns(), *variant_values(self)])
            if all(getattr(_outcome(one, name), "ndim", 0) for one in (self, self.baseline))
            and not name.endswith(unknown)
        }
        return pd.concat([frame, pd.DataFrame(ratios, frame.index)], axis=1)

    def summary(self) -> dict[str, Any]:
        """The figures that describe the whole city, as plain Python values.

        Returns:
            The closure and the ratios of population and utility, and then the new levels.
        """
        ratios = {f"{name}_ratio": float(self.ratio(name)) for name in ("population", "utility")}
        lines = {"new_lines": list(map(list, self.new_lines))} if self.new_lines else {}
        ratios |= spillovers_of(self)
        return {"closure": self.closure} | ratios | super().summary() | lines

    def headlines(self) -> list[tuple[str, str]]:
        """The few facts that are printed.

        Returns:
            Each fact's label and its text.
        """
        lines = [("closure", f"{self.closure} city")]
        for name in ("utility", "population"):
            lines.append((name, f"{round(float(self.ratio(name)) - 1, 9) + 0.0:+.3%}"))
        lines += spillover_lines(spillovers_of(self))
        for name in RATIOS:
            change = np.asarray(self.ratio(name)) - 1
            lines.append((name, f"from {np.nanmin(change):+.1%} to {np.nanmax(change):+.1%}"))
        return lines + _closing_lines(self)


class Equilibrium(CityResult):
    """Every block's outcomes in the main model. `CityResult` describes those of both city models.

    Attributes:
        residential_fundamentals: b, amenities without spillovers.
        market_access: W, the sum over workplaces of omega times exp(-nu tau).
        production_spillover_sum: Jobs per unit of land nearby, weighted by exp(-delta tau).
        residential_spillover_sum: Residents per unit of land nearby, weighted by exp(-rho tau).
        workplace_amenity: What draws workers beyond the wage. None unless wages were observed.
        pair_factors: What makes the baseline match observed commuters. None without them.
        variants: The variants of one's own that the city was solved with, or None.
        variant_columns: Their unknowns and columns by name, and each type's outcomes, or None.
        worker_types: What the inversion found of each type of worker, or None. `types` has their
            outcomes. The city's utility is the geometric mean of theirs, weighted by pay.
    """

    residential_fundamentals: Vector
    # Results from files of format 1 that hold no travel times lack these three.
    market_access: Vector | None = eqx.field(default=None, kw_only=True)
    production_spillover_sum: Vector | None = eqx.field(default=None, kw_only=True)
    residential_spillover_sum: Vector | None = eqx.field(default=None, kw_only=True)
    workplace_amenity: Vector | None = eqx.field(default=None, kw_only=True)
    pair_factors: PairFactors | None = eqx.field(default=None, kw_only=True)
    variants: tuple[Variant, ...] | None = eqx.field(default=None, kw_only=True)
    variant_columns: Columns | None = eqx.field(default=None, kw_only=True)
    worker_types: tuple[Workers, ...] | None = eqx.field(default=None, kw_only=True)

    def _columns(self) -> tuple[str, ...]:
        return LEVELS

    @property
    def dividend(self) -> Array:
        """The rise in take-home pay that balances the budget, or a tax if negative. Else 0."""
        return variant_values(self).get("dividend", in_numpy(lambda u: 0 * u, self.utility))

    @property
    def revenue(self) -> Array:
        """Of the tax on property and of tolls, and any rise in fares', in the unit of wages."""
        return in_numpy(revenue, self.levels())

    @property
    def riders(self) -> pd.DataFrame:
        """Each mode's commuters and share. A counterfactual has those before and after."""
        modes = _modes(self)
        if modes is None:
            raise InputError("This city has no modes. Give them to `invert`, as modes=Modes(...).")
        return modes.to_frame()

    @property
    def density_of_development(self) -> Vector:
        """phi in L = phi K^(1 - mu), where L is floor space and K is land."""
        mu = _each(self).mu
        return in_numpy(equations.density_of_development, self.floor_space, self.area, mu)

    @property
    def land_price(self) -> Vector:
        """The price of land at which builders break even, when capital costs 1."""
        return in_numpy(equations.land_price, self.floor_price, _each(self).mu)

    @property
    def traded_workers(self) -> Vector:
        """Those who make the traded good: all workers, unless there is a non-traded one."""
        labour = Labour(self.wage, self.workers, self.expected_income, self.residents)
        return in_numpy(_traded_workers, labour, _each(self))

    @property
    def output(self) -> Vector:
        """The value of what each block makes, in the unit of wages."""
        workers = (self.workers, self.traded_workers)
        return in_numpy(equations.output, self.wage, *workers, _each(self).alpha)


def _each(result: Equilibrium) -> Params:
    """The parameters with an axis for the blocks, which a batch needs."""
    return jax.tree.map(lambda value: value[..., None], on_host(as_float64(result.params)))


def _traded_workers(labour: Labour, params: Params) -> Vector:
    pay, local = equations.wage_bills(*labour, params)
    workers = safe_divide(pay - local, labour.wage)
    return library_for(workers).maximum(workers, 0)


class Inversion(Inverted, Equilibrium):
    """An observed city, with the fundamentals that make it an equilibrium.

    Attributes:
        city: The city. With observed commuters, its workers and residents are their sums.
        observed_wages: The wages that were given, or None.
        observed_flows: The commuters that were given, or None.
        traffic: The traffic on its roads, or None.
        modes: How its commuters choose among modes, or None.
        flows_by_type: Those of each type of worker, or None.
    """

    observed_wages: Vector | None = eqx.field(default=None, kw_only=True)
    observed_flows: Pairs | None = eqx.field(default=None, kw_only=True)
    traffic: Traffic | None = eqx.field(default=None, kw_only=True)
    modes: ModeChoice | None = eqx.field(default=None, kw_only=True)
    flows_by_type: tuple[Pairs | None, ...] | None = eqx.field(default=None, kw_only=True)


class Counterfactual(Changed, Equilibrium):
    """The equilibrium after a shock, in the units of `baseline`.

    Attributes:
        baseline: The equilibrium before the shock.
        closure: "closed" if the population was held, and "open" if utility was.
        traffic: The traffic on its roads, or None.
        traffic_before: That of the baseline.
        modes: Its arrays `before` and `after` have the riders by mode, home and workplace. Or None.
    """

    baseline: Equilibrium
    traffic: Traffic | None = eqx.field(default=None, kw_only=True)
    traffic_before: Traffic | None = eqx.field(default=None, kw_only=True)
    modes: Riders | None = eqx.field(default=None, kw_only=True)


class TypeOutcomes(CityResult):
    """One type of worker's part in a result. Its people, wages, amenities and utility are its own.

    Floor space and productivity are the whole city's, so no counterfactual can start from it.
    """

    residential_fundamentals: Vector
    workplace_amenity: Vector
    pair_factors: PairFactors | None
    variants: tuple[Variant, ...] | None
    variant_columns: Columns

    def _columns(self) -> tuple[str, ...]:
        return ("floor_price", *BY_BLOCK, "amenity", "workplace_amenity")

    def own_figures(self) -> dict[str, Any]:
        """The entries of its summary in which one type differs from another."""
        names = ("population_ratio", "utility_ratio", "population", "utility", "flow_weight")
        summary = self.summary()
        figures = {name: summary[name] for name in names if name in summary}
        figures["mean_wage"] = float(np.average(self.wage, weights=self.workers))
        figures["parameters"] = {name: summary["parameters"][name] for name in OWN_PARAMETERS}
        origins = summary["parameter_origins"]
        return figures | {"parameter_origins": {name: origins[name] for name in OWN_PARAMETERS}}

    def own_line(self) -> str:
        """What the whole city's result prints of this type."""
        figures = self.own_figures()
        origins = {n: f" ({o})" * (o != STATED) for n, o in figures["parameter_origins"].items()}
        values = ", ".join(f"{n} {v:.4g}{origins[n]}" for n, v in figures["parameters"].items())
        if not isinstance(self, Changed):
            return f"{figures['population']:,.0f} people, {values}"
        name = welfare_of(self)
        return f"{name} {round(figures[f'{name}_ratio'] - 1, 9) + 0.0:+.3%}, with {values}"


class TypeChange(Changed, TypeOutcomes):
    """One type of worker's part in a counterfactual. Its `ratio` compares it with the baseline."""


def fields_of(result: CityResult) -> dict[str, Any]:
    """The fields that all results share."""
    return {name: getattr(result, name, None) for name in Equilibrium.__dataclass_fields__}


def with_sums(base: "Inversion") -> "Inversion":
    """The inversion with market access and both spillover sums, which older files lack."""
    if base.production_spillover_sum is not None:
        return base
    bare = as_float64((Equilibrium(**fields_of(base)), base.city.travel_time))
    return altered(base, **_sums(*bare))


@program
def _sums(result: Equilibrium, minutes: Matrix) -> Columns:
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


def workplace_pull(result: CityResult) -> tuple[Vector, Array]:
    """Omega over its largest value, and the log of that value."""
    return scaled_exp(log_workplace_pull(result), result.workers > 0)


def log_workplace_pull(result: CityResult) -> Vector:
    """Log omega, which has a meaning only where there are workers."""
    return behaviour_of(result).log_workplace_pull(safe_log(result.wage))


def behaviour_of(result: CityResult, supply_elasticity: Vector | float = 0.0) -> Behaviour:
    """The equations that a result obeys."""
    present = (result.productivity > 0, result.amenity > 0)
    usual = Behaviour(result.params, *present, supply_elasticity, variant_values(result))
    return with_variants(usual, built_in_variants(result) + (additions_of(result).variants or ()))


def floor_stock(result: CityResult, elasticity: Vector | float = 0.0) -> Vector:
    """Floor space without what added variants did to it, so that no later solve does that twice."""
    if additions_of(result).variants is None:
        return result.floor_space
    model, log_space = behaviour_of(result, elasticity), safe_log(result.floor_space)
    log_stock = undo(lambda log: model.log_supply(log, 0 * log), log_space)
    return result.floor_space * jnp.exp(log_stock - log_space)


def _rent(price: Vector, productivity: Vector, wedge: Vector) -> Vector:
    return price / library_for(productivity, wedge).where(productivity > 0, wedge, 1.0)


def _ratio(new: Array, old: Array) -> Array:
    return library_for(new, old).where(old == 0, np.nan, safe_divide(new, old))


def variant_values(result: CityResult) -> Columns:
    """The unknowns and the columns of added variants."""
    return getattr(result, "variant_columns", None) or {}


def _outcome(result: CityResult, name: str) -> Array | None:
    return variant_values(result).get(name, getattr(result, name, None))


def _without_types(result: CityResult) -> Columns:
    members = additions_of(result).worker_types or ()
    by_type = {each.key(name) for each in members for name in (*BY_BLOCK, *TOTALS)}
    return {name: value for name, value in variant_values(result).items() if name not in by_type}


def _type_fields(result: CityResult, each: Workers) -> dict[str, Any]:
    own, members = variant_values(result), additions_of(result).worker_types or ()
    residents = {other.name: own[other.key("residents")] for other in members}
    bare = dataclasses.replace(each, pair_factors=None)

    def amenities(each: Workers, residents: Columns, level: Vector, given: Vector) -> Columns:
        sorting = each.log_sorting(residents)
        return {
            "amenity": level * each.taste * library_for(sorting).exp(sorting),
            "residential_fundamentals": given * each.taste,
        }

    fields = {name: getattr(result, name) for name in CityResult.__dataclass_fields__}
    fields |= {name: own[each.key(name)] for name in (*BY_BLOCK, *TOTALS)}
    fields |= in_numpy(amenities, bare, residents, result.amenity, result.residential_fundamentals)
    known = dict(result.origins or ())
    origins = {n: known.get(f"{each.name}.{n}" if n in each.own else n) for n in Params.names()}
    return fields | {
        "params": each.params(result.params),
        "origins": tuple((name, origin) for name, origin in origins.items() if origin),
        "workplace_amenity": each.workplace_amenity,
        "pair_factors": each.pair_factors,
        "variants": additions_of(result).variants,
        "variant_columns": _without_types(result),
    }


def _modes(result: CityResult) -> ModeChoice | Riders | None:
    return getattr(result, "modes", None)


def _refuse_charges(result: CityResult, what: str) -> None:
    if any(isinstance(each, ChargedCommutes) for each in additions_of(result).variants or ()):
        raise InputError(
            "This result was solved with a toll, remote work or commuting minutes, which it does "
            f"not keep, so it cannot give {what}."
        )


def _variant_totals(result: CityResult) -> dict[str, float]:
    own = _without_types(result)
    return {name: float(value) for name, value in own.items() if not np.ndim(value)}


def _closing_lines(result: CityResult) -> list[tuple[str, str]]:
    totals = [(name, f"{value:,.6g}") for name, value in _variant_totals(result).items()]
    by_type = [(name, each.own_line()) for name, each in result.types.items()]
    modes = _modes(result)
    by_mode = [] if modes is None else modes.headlines()
    closing = totals + parameter_lines(parameters_of(result))
    return by_type + by_mode + _traffic_lines(result) + closing


def _traffic_lines(result: CityResult) -> list[tuple[str, str]]:
    """Before and after, for a counterfactual."""
    dates = [getattr(result, name, None) for name in ("traffic_before", "traffic")]
    totals = [each.summary() for each in dates if each is not None]
    shown = {"trips": "trips by road", "hours_of_delay": "hours of delay"}
    return [
        (label, " to ".join(f"{each[name]:,.0f}" for each in totals))
        for name, label in shown.items()
        if totals
    ]
