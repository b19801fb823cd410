"""From an economy to its equilibrium: counterfactuals, and cities that were never observed."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, cast

from jaxtyping import Array
from numpy.typing import ArrayLike

from ..errors import ConvergenceError, InputError
from ..inputs.limits import TOLERANCE, solver_limits
from ..numerics.arrays import (
    Scalar,
    as_float64,
    checked,
    is_traced,
    library_for,
    require_x64,
)
from ..numerics.compiling.programs import is_outside_trace, program
from ..numerics.derivatives.failures import watched
from ..numerics.kernels.multipliers import Multiplier
from ..numerics.kernels.sketch import sketches_of
from ..numerics.roots import Root, constant
from ..numerics.unknowns import Unknowns
from ..progress import waiting
from ..result import on_demand
from .checks import check_shape
from .convergence import refusal, steps_worth_taking
from .data import Fundamentals, Located, additions_of, altered, location_of
from .economy import Economy
from .feedback import compared, frozen, unjudged_refusal, unless_dominated
from .padding import Padding
from .params import BORROWED, Params, origins_apart
from .parts.budget import Budget
from .parts.variant import Fields, Variant, checked_variants
from .results import Changed, CityResult, Counterfactual, Equilibrium, Inverted
from .shock import Shock, with_budget
from .tipping import Rest, growths, tipping_between

MAX_STEPS = 100_000
Limits = tuple[float, int]  # the tolerance, and the most steps
# The gain without spillovers only stands beside the answer. In a large city, where it is dear, its
# tolerance is a share of the gain, up to what sweeps in 32 bits can reach.
_FINE, _ROUGH, _SHARE_OF_GAIN = 1e-8, 3e-5, 0.01
_FEW_STEPS = 2_000
_AT_REST = 0.5  # a tolerance that one sweep meets at a known root
_SOLVING = "Solving for the equilibrium"


def counterfactual(
    base: Equilibrium,
    shock: Shock | None = None,
    closure: str = "closed",
    *,
    floor_supply_elasticity: ArrayLike = 0.0,
    budget: Budget | None = None,
    params: Params | None = None,
    population: Scalar | None = None,
    utility: Scalar | None = None,
    variants: Sequence[Variant] | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Counterfactual:
    """The stable equilibrium that damped iteration reaches from `base` after a shock.

    Args:
        base: The result of `invert`. Any other result needs the travel times in `shock`.
        shock: What changes. None changes nothing.
        closure: A "closed" city keeps its population, and an "open" one its utility.
        floor_supply_elasticity: Of floor space to its price: one number, or one for each block.
        budget: The same as the shock's `budget`.
        params: New parameters, which apply with the fundamentals of `base` held fixed.
        population: A closed city's new number of people.
        utility: An open city's new utility, in the unit of `base.utility`.
        variants: The same as the shock's `variants`.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that the iteration may take.

    Returns:
        The new equilibrium, whose `ratio` compares it with `base`.

    Raises:
        InputError: If an argument is out of range or does not fit the blocks, or if spillovers
            that were borrowed from Berlin dominate the result.
        ConvergenceError: If no equilibrium is found. Under a trace, `converged` is false instead.

    Examples:
        >>> import jaxarsw as arsw
        >>> base = arsw.invert(arsw.synthetic_city(50))
        >>> new = arsw.counterfactual(base, arsw.Shock(amenity=1.1))
        >>> round(float(new.ratio("utility")), 6)
        1.1
    """
    shock = with_budget(shock, budget)
    if variants is not None:
        if shock.variants is not None:
            raise InputError("Give variants to the shock or to `counterfactual`, but not to both.")
        shock = altered(shock, variants=checked_variants(variants, None))
    how = floor_supply_elasticity, params, population, utility
    if shock.roads is not None or getattr(base, "traffic", None) is not None:
        with_traffic = on_demand("city.congestion", "with_traffic")  # which builds on this file
        return with_traffic(base, shock, closure, how, (tolerance, max_steps))
    if shock.modes is not None or getattr(base, "modes", None) is not None:
        with_riders = on_demand("city.ridership", "with_riders")
        return with_riders(base, shock, closure, how, (tolerance, max_steps))
    economy = Economy.after(base, shock, closure, *how)
    return cast(Counterfactual, follow(economy, base, closure, params, (tolerance, max_steps)))


def solve(
    fundamentals: Fundamentals,
    params: Params | None = None,
    *,
    population: Scalar | None = None,
    utility: Scalar | None = None,
    start: Equilibrium | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Equilibrium:
    """The equilibrium of a closed city of a given `population`, or an open one at a `utility`.

    Args:
        fundamentals: What the model takes as given.
        params: The parameters, by default the Berlin paper's.
        population: The number of people in a closed city.
        utility: The expected utility of an open city. Give this or `population`.
        start: Where damped iteration begins. By default, with everyone spread evenly.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that the iteration may take.

    Returns:
        The stable equilibrium that the iteration reaches.

    Raises:
        InputError: If an argument is out of range, or does not fit the blocks.
        ConvergenceError: If no equilibrium is found. Under a trace, `converged` is false instead.

    Examples:
        >>> import jaxarsw as arsw
        >>> base = arsw.invert(arsw.synthetic_city(50))
        >>> larger = arsw.solve(base.fundamentals(), population=9000)
        >>> round(float(larger.residents.sum()))
        9000
    """
    require_x64()
    if start is not None:
        check_shape(start.floor_price, "start", (fundamentals.size,))
    params = Params.require_one(Params.borrowed() if params is None else params)
    economy = as_float64(Economy.of(fundamentals, params, population, utility))
    guess = _even_start(constant(economy)) if start is None else economy.unknowns_at(start)
    found = equilibrium_of(economy, fundamentals, guess, population is None, (tolerance, max_steps))
    return cast(Equilibrium, found)


def follow(
    economy: Economy, base: CityResult, closure: str, new_params: Params | None, limits: Limits
) -> Changed:
    """Where an economy goes from `base`, tested for feedback and tipping. Both models use this."""
    padding, is_open = Padding.of(economy.travel.minutes, (economy, base)), closure == "open"
    problem, kind = _Problem.of(economy, padding), economy.equilibrium_type
    baseline = kind(**{name: getattr(base, name) for name in kind.__dataclass_fields__})
    with waiting(_SOLVING):
        found = problem.begin(economy.unknowns_at(base), limits)
        # The tests are begun before the solve is awaited, so they compile while it runs.
        before = _rest_before(problem, economy, base, closure, new_params is None)
        tests = growths(before, found.rest if before or economy.may_be_unstable(is_open) else None)
        origins = base.origins if new_params is None else origins_apart(new_params)[1]
        fields = problem.awaited(found, base, limits) | _carried(base, economy)
        new = economy.counterfactual_type(
            **fields,
            origins=origins,
            closure=closure,
            baseline=baseline,
            floor_supply_elasticity=economy.floor.elasticity,
        )
        new = _with_feedback(new, economy, problem, limits[0])
    tipping = tipping_between(tests, (base, new), padding, base.tipping)
    return dataclasses.replace(new, tipping=tipping)


def equilibrium_of(
    economy: Economy, given: Fundamentals, start: Unknowns, is_open: bool, limits: Limits
) -> CityResult:
    """The equilibrium of an economy with no baseline, tested for stability."""
    params, origins = origins_apart(economy.params)
    economy = dataclasses.replace(economy, params=params)
    problem = _Problem.of(economy, Padding.of(economy.travel.minutes, (economy, start)))
    with waiting(_SOLVING):
        found = problem.begin(start, limits)
        tests = growths(None, found.rest if economy.may_be_unstable(is_open) else None)
        fields = problem.awaited(found, given, limits) | _carried(given, economy)
    result = economy.equilibrium_type(**fields, origins=origins)
    tipping = tipping_between(tests, (result, result), problem.padding)
    return dataclasses.replace(result, tipping=tipping)


def settle(economy: Economy, start: Unknowns, blocks: Located, limits: Limits) -> Fields:
    """The fields of a result, with no tests. Outside a trace a failure raises."""
    problem = _Problem.of(economy, Padding.of(economy.travel.minutes, (economy, start)))
    with waiting(_SOLVING):
        return problem.awaited(problem.begin(start, limits), blocks, limits)


class _Found(NamedTuple):
    fields: Fields
    drift: Unknowns
    rest: Rest


class _Problem(NamedTuple):
    """An economy as programs take it, with what all solves on its kernels share."""

    economy: Economy
    params: Params  # as they were given
    padding: Padding
    sketches: Sequence[Multiplier] | None

    @classmethod
    def of(cls, economy: Economy, padding: Padding) -> "_Problem":
        padded = as_float64(padding.blocks(economy))
        return cls(padded, economy.params, padding, sketches_of(padded.kernels()))

    def with_same_kernels(self, economy: Economy) -> "_Problem":
        padded = as_float64(self.padding.blocks(economy.with_minutes(None)))
        minutes = self.economy.travel.minutes
        return self._replace(economy=padded.with_minutes(minutes), params=economy.params)

    def begin(self, start: Unknowns, limits: Limits) -> _Found:
        """Nothing waits for what is found, which has the padding."""
        start = as_float64(self.padding.blocks(start))
        fields, root = watched(_settle, self.economy, start, *solver_limits(*limits), self.sketches)
        sketched = None if self.sketches is None else (self.sketches, root.products, root.slopes)
        return _Found(fields, root.drift, Rest(self.economy, root.point, sketched))

    def awaited(self, found: _Found, blocks: Located, limits: Limits) -> Fields:
        fields = self.padding.trimmed(found.fields)
        if not is_traced(fields["converged"]) and not fields["converged"]:
            end = self.padding.trimmed((found.rest.point, found.drift))
            raise refusal(fields, *end, self.economy, blocks.ids, limits)
        return fields | location_of(blocks) | {"params": self.params}


@program
def _settle(
    economy: Economy,
    start: Unknowns,
    tolerance: Array,
    max_steps: Array,
    sketches: Sequence[Multiplier] | None,
) -> tuple[Fields, Root]:
    valid = economy.is_valid()
    root = economy.root(start, tolerance, valid * steps_worth_taking(economy, max_steps), sketches)
    converged = root.converged & valid
    status = {"converged": converged, "residual": root.residual, "steps": root.steps}
    fields = checked(root.outputs | economy.fundamentals(), converged, economy) | status
    return fields, constant(root._replace(outputs=None))


@program
def _even_start(economy: Economy) -> Unknowns:
    return economy.even_start()


def _carried(blocks: Located, economy: Economy) -> Fields:
    kept = additions_of(blocks)._asdict() | {"variants": economy.added, "workplace_amenity": None}
    return {name: value for name, value in kept.items() if value not in (None, ())}


def _rest_before(
    problem: _Problem, economy: Economy, base: CityResult, closure: str, same_params: bool
) -> Rest | None:
    """The baseline, if it may be unstable and has the travel times to test that."""
    if not isinstance(base, Inverted):
        return None
    unshocked = economy.after(base, None, closure, economy.floor.elasticity)
    if not unshocked.may_be_unstable(closure == "open"):
        return None
    is_same = same_params and unshocked.travel.minutes is economy.travel.minutes
    is_same &= not economy.travel.charges
    problem, unshocked, root = constant((problem, unshocked, unshocked.unknowns_at(base)))
    if is_same:
        problem = problem.with_same_kernels(unshocked)
    else:
        problem = _Problem.of(unshocked, problem.padding)
    if problem.sketches is None:
        return Rest(problem.economy, as_float64(problem.padding.blocks(root)))
    # A large city's test needs rough products there, which a solve of no steps leaves.
    return problem.begin(root, (_AT_REST, 0)).rest


def _with_feedback(new: Changed, economy: Economy, problem: _Problem, tolerance: float) -> Changed:
    """Refuse a result that borrowed spillovers dominate. Under a trace it has not converged."""
    borrowed = [name for name in economy.spillovers if (name, BORROWED) in (new.origins or ())]
    if economy.replaces_spillovers() or not (borrowed or is_outside_trace()):
        return new
    known, economy, problem = constant((new, economy, problem))
    # With stated spillovers the comparison is only a courtesy, and not worth a long wait.
    steps = MAX_STEPS if borrowed else min(MAX_STEPS, _FEW_STEPS + 3 * int(known.steps))
    try:
        plain = _without_spillovers(known, economy, problem, (tolerance, steps))
    except ConvergenceError as error:
        if borrowed:
            raise unjudged_refusal(error, borrowed) from None
        return new
    found = compared(known, plain, economy.floor.elasticity, tolerance)
    new = dataclasses.replace(new, without_spillovers=found)
    return unless_dominated(new, borrowed, plain.converged) if borrowed else new


def _without_spillovers(
    new: Changed, economy: Economy, problem: _Problem, limits: Limits
) -> Changed:
    strengths = [getattr(new.params, name) for name in economy.spillovers]
    if not is_traced(strengths) and not any(strengths):
        return new
    enough = _FINE
    if problem.sketches is not None and is_outside_trace():
        gain = max(abs(float(new.ratio(name)) - 1) for name in ("utility", "population"))
        enough = min(max(_SHARE_OF_GAIN * gain, _FINE), _ROUGH)
    limits = library_for(limits[0]).maximum(limits[0], enough), limits[1]
    economy = economy.without_spillovers(new.baseline)
    problem = problem.with_same_kernels(economy)
    found = problem.begin(economy.unknowns_at(frozen(new.baseline)), limits)
    return dataclasses.replace(new, **problem.awaited(found, new, limits))
