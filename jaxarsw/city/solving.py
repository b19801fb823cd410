"""What both city models do around their conditions: apply a shock, settle, and judge the result."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..errors import ConvergenceError, InputError
from ..inputs.limits import solver_limits
from ..numerics.arrays import (
    Matrix,
    Scalar,
    as_float64,
    is_traced,
    library_for,
    nan_unless,
    require_x64,
    times,
)
from ..numerics.compiling.programs import is_outside_trace
from ..numerics.kernels.costs import Lazy
from ..numerics.kernels.multipliers import Multiplier
from ..numerics.kernels.sketch import sketches_of
from ..numerics.roots import Root, constant
from ..numerics.unknowns import Unknowns
from ..progress import waiting
from .assumed import usable_area
from .checks import as_array, check_order, check_shape, check_sign, labels_of
from .commuting import observed_part
from .data import Fundamentals, Located, Shock, check_shock, location_of
from .feedback import borrowed_refusal, compared, frozen, unjudged_refusal
from .markets import Markets
from .padding import Padding
from .params import BORROWED, Origins, Params, origins_apart
from .parts.selection import variants_of
from .results import CityResult, Inverted, commuting_of, floor_stock
from .verdict import Conditions, Rest, growths, refusal, tipping_between

MAX_STEPS = 100_000
# The gain without spillovers only stands beside the answer. In a large city, where it is dear, its
# tolerance is a share of the gain, up to what sweeps in 32 bits can reach.
_FINE, _ROUGH, _SHARE_OF_GAIN = 1e-8, 3e-5, 0.01
Limits = tuple[float, int]  # the tolerance, and the most steps
_AT_REST = 0.5  # a tolerance that one sweep meets at a known root
_SOLVING = "Solving for the equilibrium"


class _Ground(NamedTuple):
    """What the solves on one set of kernels share."""

    padding: Padding
    minutes: Matrix  # with that padding
    sketches: Sequence[Multiplier] | None

    @classmethod
    def of(cls, markets: Markets, minutes: Matrix, padding: Padding) -> "_Ground":
        minutes = as_float64(padding.minutes(minutes))
        return cls(padding, minutes, sketches_of(markets.kernels(minutes)))


class _Found(NamedTuple):
    fields: dict[str, Any]
    drift: Unknowns
    rest: Rest


class CityModel(NamedTuple):
    """What sets one city model apart from the other."""

    equilibrium: Any  # the classes of its results
    counterfactual: Any
    conditions: Callable[[Markets, Matrix], Conditions]
    # From markets, travel times, a start and limits: a result's fields, the root, the conditions.
    find: Callable[..., tuple[dict[str, Any], Root, Conditions]]
    start_at: Callable[[Any], Unknowns]
    may_be_unstable: Callable[[Params, bool], bool]
    spillovers: Sequence[str]

    def settle(
        self,
        markets: Markets,
        minutes: Matrix,
        start: Unknowns,
        blocks: Located,
        limits: Limits,
    ) -> dict[str, Any]:
        """Solve for the fields of a result. Outside a trace a failure raises."""
        ground = _Ground.of(markets, minutes, padding_for(markets, minutes, start))
        with waiting(_SOLVING):
            found = self._find(markets, ground, ground.padding.blocks(start), limits)
            return self._awaited(found, markets, ground, blocks, limits)

    def solve(
        self, markets: Markets, given: Fundamentals, start: Unknowns, is_open: bool, limits: Limits
    ) -> Any:
        """The equilibrium of these fundamentals, tested for stability."""
        params, origins = origins_apart(markets.params)
        markets = dataclasses.replace(markets, params=params)
        padding = padding_for(markets, given.travel_time, start)
        ground = _Ground.of(markets, given.travel_time, padding)
        with waiting(_SOLVING):
            found = self._find(markets, ground, padding.blocks(start), limits)
            tests = growths(None, found.rest if self._in_doubt(given, params, is_open) else None)
            fields = self._awaited(found, markets, ground, given, limits)
        result = self.equilibrium(**fields | _carried(given), origins=origins)
        return dataclasses.replace(
            result, tipping=tipping_between(tests, (result, result), padding)
        )

    def change(self, base: CityResult, change: "Change", limits: Limits) -> Any:
        """The counterfactual that follows a change to `base`, tested for feedback and tipping."""
        markets, minutes = change.markets(base)
        padding = padding_for(markets, minutes, base)
        if isinstance(base, Inverted) and isinstance(base.minutes(), Lazy):
            padding = Padding(base.size, base.size)
        ground, baseline = _Ground.of(markets, minutes, padding), self._bare(base)
        start, given = self.start_at(padding.blocks(baseline)), change.with_variants(base)
        before, is_open = None, change.closure == "open"
        with waiting(_SOLVING):
            found = self._find(markets, ground, start, limits)
            # The tests are begun before the solve is awaited, so they compile while it runs.
            if isinstance(base, Inverted) and self._in_doubt(base, base.params, is_open):
                nothing = Change(None, change.closure, change.floor_supply_elasticity)
                unshocked, old = nothing.markets(base)
                is_same = old is minutes and change.params is None
                former = ground if is_same else _Ground.of(unshocked, old, padding)
                before = self._at_rest(*constant((unshocked, former, start)))
            is_tested = before or self._in_doubt(given, markets.params, is_open)
            tests = growths(before, found.rest if is_tested else None)
            fields = self._awaited(found, markets, ground, base, limits) | _carried(given)
            fields |= {"origins": change.origins(base), "closure": change.closure}
            new = self.counterfactual(**fields, baseline=baseline)
            new = self._with_feedback(new, base, change, ground, limits[0])
        tipping = tipping_between(tests, (base, new), padding, base.tipping)
        return dataclasses.replace(new, tipping=tipping)

    def _find(self, markets: Markets, ground: _Ground, start: Unknowns, limits: Limits) -> _Found:
        """`start` has the padding already, and so has what is found. Nothing waits for it."""
        Params.require_one(markets.params)
        padding, minutes, sketches = ground
        markets, start = as_float64((padding.blocks(markets), start))
        checked = solver_limits(*limits)
        fields, root, conditions = self.find(markets, minutes, start, *checked, sketches)
        sketched: Any = None if sketches is None else (sketches, root.products, root.slopes)
        return _Found(fields, root.drift, Rest(conditions, minutes, root.point, sketched))

    def _awaited(
        self, found: _Found, markets: Markets, ground: _Ground, blocks: Located, limits: Limits
    ) -> dict[str, Any]:
        """The fields of a result. Outside a trace a failure raises."""
        fields = ground.padding.trimmed(found.fields)
        if not is_traced(fields["converged"]) and not fields["converged"]:
            gaps = np.abs(found.drift.by_row()).max(axis=0)[: blocks.size]
            raise refusal(fields, gaps, markets, blocks.ids, limits, self.spillovers)
        return fields | location_of(blocks) | {"params": markets.params}

    def _at_rest(self, markets: Markets, ground: _Ground, root: Unknowns) -> Rest:
        """A large city's test needs rough products there, which a solve of no steps leaves."""
        if ground.sketches is not None:
            return self._find(markets, ground, root, (_AT_REST, 0)).rest
        conditions = self.conditions(as_float64(ground.padding.blocks(markets)), ground.minutes)
        return Rest(conditions, ground.minutes, as_float64(root))

    def _bare(self, base: Any) -> Any:
        """A result as a plain equilibrium, which holds no travel times."""
        names = self.equilibrium.__dataclass_fields__
        return self.equilibrium(**{name: getattr(base, name) for name in names})

    def _with_feedback(
        self, new: Any, base: CityResult, change: "Change", ground: _Ground, tolerance: float
    ) -> Any:
        """Refuse a result that borrowed spillovers dominate. Under a trace it has not converged."""
        borrowed = [name for name in self.spillovers if (name, BORROWED) in (new.origins or ())]
        has_variants = commuting_of(new)["variants"] is not None  # which may be spillovers too
        if has_variants or not (borrowed or is_outside_trace()):
            return new
        known, base, change, ground = constant((new, base, change, ground))
        try:
            plain = self._without_spillovers(known, base, change, ground, tolerance)
        except ConvergenceError as error:
            if borrowed:
                raise unjudged_refusal(error, borrowed) from None
            return new
        supply = times(as_array(change.floor_supply_elasticity, "elasticity"), np.ones(base.size))
        found = compared((base, known, plain), supply, change.closure == "open", tolerance)
        new = dataclasses.replace(new, without_spillovers=found)
        if not borrowed:
            return new
        if not is_traced(found.dominated):
            if found.dominated:
                raise borrowed_refusal(constant(new), borrowed)
            return new
        kept = {*Located.__dataclass_fields__, "residual", "steps", "converged"}
        levels = {k: v for k, v in vars(new).items() if isinstance(v, jax.Array) and k not in kept}
        is_sound = plain.converged & ~found.dominated
        levels = nan_unless(is_sound, levels)
        return dataclasses.replace(new, **levels, converged=new.converged & is_sound)

    def _without_spillovers(
        self, new: Any, base: CityResult, change: "Change", ground: _Ground, tolerance: Any
    ) -> Any:
        strengths = [getattr(new.params, name) for name in self.spillovers]
        if not is_traced(strengths) and not any(strengths):
            return new
        enough = _FINE
        if ground.sketches is not None and is_outside_trace():
            gain = max(abs(float(new.ratio(name)) - 1) for name in ("utility", "population"))
            enough = min(max(_SHARE_OF_GAIN * gain, _FINE), _ROUGH)
        limits = library_for(tolerance).maximum(tolerance, enough), MAX_STEPS
        change = change._replace(params=new.params.replace(lambda_=0.0, eta=0.0))
        base = frozen(base)
        markets, start = (
            change.markets(base)[0],
            self.start_at(ground.padding.blocks(self._bare(base))),
        )
        found = self._find(markets, ground, start, limits)
        return dataclasses.replace(new, **self._awaited(found, markets, ground, base, limits))

    def _in_doubt(self, blocks: Located, params: Params, is_open: bool) -> bool:
        """Whether stability must be tested. An added variant may feed back with any strength."""
        has_variants = commuting_of(blocks)["variants"] is not None
        return has_variants or self.may_be_unstable(params, is_open)


class Change(NamedTuple):
    """The arguments of a counterfactual that say what changes. None leaves a thing as it was."""

    shock: Shock | None
    closure: str
    floor_supply_elasticity: ArrayLike = 0.0
    params: Params | None = None
    population: Scalar | None = None
    utility: Scalar | None = None
    variants: tuple[Any, ...] | None = None

    def origins(self, base: CityResult) -> Origins | None:
        return base.origins if self.params is None else origins_apart(self.params)[1]

    def with_variants(self, base: Any) -> Any:
        if self.variants is None:
            return base
        return dataclasses.replace(base, variants=self.variants or None)

    def markets(self, base: CityResult) -> tuple[Markets, Matrix]:
        """The conditions and the travel times that hold after the change."""
        require_x64()
        if self.closure not in ("closed", "open"):
            raise InputError(f"closure is {self.closure!r}, but must be 'closed' or 'open'.")
        if not is_traced(base.converged) and not np.asarray(base.converged).all():
            raise ConvergenceError(
                "The base did not converge, so no counterfactual can start from it."
            )
        shock, is_open = Shock() if self.shock is None else self.shock, self.closure == "open"
        check_shock(shock, base)
        check_order(labels_of(self.floor_supply_elasticity), "floor_supply_elasticity", base.ids)
        elasticity = as_array(self.floor_supply_elasticity, "floor_supply_elasticity")
        check_shape(elasticity, "floor_supply_elasticity", (), (base.size,))
        check_sign(elasticity, "floor_supply_elasticity", base.ids)
        params = Params.require_one(base.params if self.params is None else self.params)
        params, _ = origins_apart(params)
        minutes = base.minutes() if shock.travel_time is None else shock.travel_time
        given: Any = self.with_variants(base)
        markets = Markets(
            production_fundamentals=times(base.production_fundamentals, shock.productivity),
            residential_fundamentals=times(given.residential_fundamentals, shock.amenity),
            floor_space=times(floor_stock(base, elasticity), shock.floor_space),
            reference_price=base.floor_price,
            floor_supply_elasticity=times(elasticity, np.ones(base.size)),
            area=usable_area(base, params),
            params=params,
            target=base.utility if is_open else base.population,
            is_open=jax.device_put(np.asarray(is_open)),
            variants=variants_of(given, shock),
            observed=observed_part(commuting_of(base)["pair_factors"], minutes, params.nu),
        )
        if self.population is not None or self.utility is not None:
            if (self.population if is_open else self.utility) is not None:
                raise InputError("A closed city takes a population, and an open one a utility.")
            target = _target(self.population, self.utility)
            markets = eqx.tree_at(lambda m: m.target, markets, target)
        return markets, minutes


def markets_of(
    given: Fundamentals, params: Params, population: Scalar | None, utility: Scalar | None
) -> Markets:
    """The conditions of a closed city of this `population`, or an open one at this `utility`."""
    return Markets(
        production_fundamentals=given.production_fundamentals,
        residential_fundamentals=given.residential_fundamentals,
        floor_space=given.floor_space,
        reference_price=jnp.zeros(given.size),
        floor_supply_elasticity=jnp.zeros(given.size),
        area=usable_area(given, params),
        params=params,
        target=_target(population, utility),
        is_open=jnp.asarray(population is None),
        variants=variants_of(given),
        observed=observed_part(given.pair_factors, given.travel_time, params.nu),
    )


def padding_for(markets: Markets, minutes: Matrix, others: Any) -> Padding:
    is_ours = all(type(each).__module__.startswith(__package__) for each in markets.variants)
    return Padding.of(minutes, (markets, others), not is_ours)


def _carried(blocks: Located) -> dict[str, Any]:
    return {name: value for name, value in commuting_of(blocks).items() if value is not None}


def _target(population: Scalar | None, utility: Scalar | None) -> Array:
    if (population is None) == (utility is None):
        raise InputError("Give either population (a closed city) or utility (an open one).")
    name, value = ("utility", utility) if population is None else ("population", population)
    check_shape(target := as_array(value, name), name, ())
    check_sign(target, name, None, zero_allowed=False)
    return target
