"""A city as the sum of its parts, and the equilibrium conditions that they make (A.6)."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..errors import ConvergenceError, InputError
from ..numerics.anderson import Anderson
from ..numerics.arrays import (
    Mask,
    Matrix,
    Scalar,
    Vector,
    in_numpy,
    is_traced,
    masked_mean,
    require_x64,
    safe_divide,
    safe_log,
    times,
)
from ..numerics.kernels.multipliers import Kernel, Multiplier
from ..numerics.roots import Root, find_root
from ..numerics.unknowns import Unknowns
from . import equations
from .assumed import usable_area
from .charges import charges_of
from .checks import as_array, check_order, check_shape, check_sign, labels_of
from .data import Fundamentals, additions_of
from .params import Params, origins_apart
from .parts.budget import Budget, PropertyTax, against, check_same_supply
from .parts.built_in import built_in_variants, with_variants
from .parts.core import (
    Activity,
    Behaviour,
    Closure,
    Columns,
    Firms,
    FloorSupply,
    Households,
    Labour,
    choose,
    floor_spending,
)
from .parts.types import TypesOfWorker, Workers, mean_params, refuse_nontraded, require_substitution
from .parts.variant import Fields, Variant, evaluated, first_guesses, require_defined
from .results import Changed, CityResult, Counterfactual, Equilibrium, floor_stock, variant_values
from .shock import Shock, check_shock
from .travel import ChargedCommutes, Tolls, Travel

SPILLOVER_KERNELS = (1, 2)  # their places in `Economy.kernels`


class Economy(eqx.Module):
    """All that an equilibrium depends on. Called at a guess, it gives the gap in each condition.

    The gaps are the direction in which damped iteration moves.
    """

    equilibrium_type: ClassVar[type[CityResult]] = Equilibrium
    counterfactual_type: ClassVar[type[Changed]] = Counterfactual
    spillovers: ClassVar[tuple[str, ...]] = ("lambda_", "eta")

    params: Params
    area: Vector
    travel: Travel
    firms: Firms
    households: Households
    floor: FloorSupply
    closure: Closure
    built_in: tuple[Variant, ...]
    added: tuple[Variant, ...]  # the user's own variants, taxes and a budget
    types: TypesOfWorker | None = None

    @classmethod
    def of(
        cls, given: Fundamentals, params: Params, population: Scalar | None, utility: Scalar | None
    ) -> Self:
        """A closed city of this `population`, or an open one at this `utility`."""
        none = np.zeros(given.size)
        return cls(
            params=params,
            area=usable_area(given, params),
            travel=Travel.of(given.travel_time, [params], [given.pair_factors]),
            firms=Firms(given.production_fundamentals),
            households=Households(given.residential_fundamentals),
            floor=FloorSupply(given.floor_space, *jax.device_put((none, none))),
            closure=_closure(population, utility),
            built_in=built_in_variants(given),
            added=given.variants or (),
        )

    @classmethod
    def after(
        cls,
        base: CityResult,
        shock: Shock | None,
        closure: str,
        floor_supply_elasticity: ArrayLike = 0.0,
        params: Params | None = None,
        population: Scalar | None = None,
        utility: Scalar | None = None,
    ) -> Self:
        """The economy of `base` after a shock. None leaves a thing as it was."""
        require_x64()
        if not isinstance(base, cls.equilibrium_type):
            raise InputError(
                "A counterfactual starts from a result of the same model: pass it "
                "invert(city, params)."
            )
        if not is_traced(base.converged) and not np.asarray(base.converged).all():
            raise ConvergenceError(
                "The base did not converge, so no counterfactual can start from it."
            )
        shock = Shock() if shock is None else shock
        if shock.roads is not None or getattr(base, "traffic", None) is not None:
            raise InputError("This cannot follow traffic on roads. Use `counterfactual`.")
        if shock.modes is not None or getattr(base, "modes", None) is not None:
            raise InputError("This cannot follow modes of travel or fares. Use `counterfactual`.")
        check_shock(shock, base)
        params, _ = origins_apart(Params.require_one(base.params if params is None else params))
        elasticity = _supply_elasticity(floor_supply_elasticity, base)
        stock = times(floor_stock(base, elasticity), shock.floor_space)
        minutes = base.minutes() if shock.travel_time is None else shock.travel_time
        members = additions_of(base).worker_types or ()
        require_substitution(len(members), params)
        by_type = [each.params(params) for each in members] or [params]
        factors = [each.pair_factors for each in members] or [additions_of(base).pair_factors]
        travel = Travel.of(minutes, by_type, factors, charges_of(shock, base, minutes))
        whole = _closure_after(base, closure, population, utility)
        economy = cls(
            params=params,
            area=usable_area(base, params),
            travel=travel,
            firms=Firms(times(base.production_fundamentals, shock.productivity)),
            households=Households(times(base.residential_fundamentals, shock.amenity)),
            floor=FloorSupply(stock, base.floor_price, elasticity),
            closure=whole,
            built_in=built_in_variants(base, shock),
            added=_added_after(base, shock, travel, elasticity),
            types=_types_after(base, members, whole, closure) if members else None,
        )
        if members or travel.has_tolls or any(isinstance(v, Budget) for v in economy.added):
            refuse_nontraded(params)
        return economy

    def __call__(self, guess: Unknowns, kernels: Sequence[Multiplier]) -> tuple[Unknowns, Fields]:
        return self.conditions(guess, self.travel.with_observed(kernels))

    def conditions(self, guess: Unknowns, kernels: Sequence[Multiplier]) -> tuple[Unknowns, Fields]:
        """The gap in each condition at a guess, and the outcomes there."""
        model, commutes = self.behaviour(guess), self.travel.commutes(kernels)
        offer = self.firms.log_wage(model), self.households.log_amenity(model)
        gaps: Columns = {}
        by_type: Columns = {}
        if self.types is None:
            present = model.has_jobs(), model.has_homes
            choice = choose(model, *offer, guess[Closure.unknown], commutes[0], present)
        else:
            choices = self.types.choose(partial(self.behaviour, guess), model, *offer, commutes)
            choice = self.types.together(choices)
            gaps, by_type = self.types.conditions(model, choices)
        jobs_nearby = equations.nearby_density(kernels[1], choice.labour.workers, self.area)
        homes_nearby = equations.nearby_density(kernels[2], choice.labour.residents, self.area)
        activity = Activity(*choice, jobs_nearby, homes_nearby)

        outcomes = {} if self.types is None else self.types.totals(by_type)
        for part in self.main_parts:
            gaps[part.unknown], columns = part.condition(model, activity)
            outcomes |= columns
        variants_gaps, fields = evaluated(self.built_in, self.added, model, outcomes, by_type)
        return Unknowns.of(gaps | variants_gaps), fields

    @property
    def main_parts(self) -> tuple[Firms | Households | FloorSupply | Closure, ...]:
        """Those with one unknown each. Types of worker have closures of their own."""
        markets = self.firms, self.households, self.floor
        return (*markets, self.closure) if self.types is None else markets

    @property
    def variants(self) -> tuple[Variant, ...]:
        return (*self.built_in, *self.added)

    def behaviour(self, guess: Unknowns | None = None, params: Params | None = None) -> Behaviour:
        """The model's equations at a guess, as the variants leave them."""
        unknowns = {} if guess is None else guess.by_name()
        usual = Behaviour(params or self.params, *self.can_hold(), self.floor.elasticity, unknowns)
        return with_variants(usual, self.variants)

    def can_hold(self) -> tuple[Mask, Mask]:
        """Where firms can be, and where homes can."""
        built = self.floor.stock > 0
        return built & (self.firms.fundamentals > 0), built & (self.households.fundamentals > 0)

    def fundamentals(self) -> Columns:
        """The fields of a result that the economy takes as given."""
        return {
            "production_fundamentals": self.firms.fundamentals,
            "residential_fundamentals": self.households.fundamentals,
        }

    def given_fields(self) -> Fields:
        """Every field of a result that moves with the economy, and is no outcome."""
        given = {"area": self.area, "params": self.params, "variants": self.added or None}
        return {**self.fundamentals(), **given}

    def kernels(self) -> Sequence[Kernel]:
        """The first of commuting, the two of spillovers, and any others of commuting."""
        first, *others = self.travel.commuting(self.params_by_type())
        return (first, *equations.city_kernels(self.travel.minutes, self.params)[1:], *others)

    def params_by_type(self) -> list[Params]:
        members = () if self.types is None else self.types.members
        return [each.params(self.params) for each in members] or [self.params]

    def mean_params(self) -> Params:
        return self.params if self.types is None else mean_params(self.types.members, self.params)

    def extreme_params(self) -> Params:
        return self.params if self.types is None else self.types.extreme(self.params)

    def system(self) -> tuple[Self, Sequence[Kernel]]:
        """The conditions and the kernels, as solvers take them. Only the kernels hold the times."""
        return self.with_minutes(None), self.kernels()

    def with_minutes(self, minutes: Matrix | None) -> Self:
        return eqx.tree_at(lambda e: e.travel.minutes, self, minutes, is_leaf=lambda x: x is None)

    def without_spillovers(self, base: CityResult) -> Self:
        """The same economy, if spillovers stay as they were in `base`."""

        def held(now: Vector, level: Vector, before: Vector) -> Vector:
            return in_numpy(lambda a, b, c: b * safe_divide(a, c), now, level, before)

        firms = held(self.firms.fundamentals, base.productivity, base.production_fundamentals)
        homes = held(self.households.fundamentals, base.amenity, base.residential_fundamentals)
        params = self.params.replace(lambda_=0.0, eta=0.0)
        return dataclasses.replace(
            self, params=params, firms=Firms(firms), households=Households(homes)
        )

    def unknowns_at(self, result: CityResult) -> Unknowns:
        """The solver's unknowns at a result. Those that it lacks have their first guess."""
        own = {part.unknown: part.value_at(result) for part in self.main_parts}
        if self.types is not None:
            own |= self.types.values_at(variant_values(result), self.params)
        return self._with_variants(own, variant_values(result))

    def even_start(self) -> Unknowns:
        """People spread evenly, at the one floor price that about clears the city's market."""
        params, area = self.params, self.area
        _, production, residential = self.kernels()
        has_firms, has_homes = self.firms.fundamentals > 0, self.households.fundamentals > 0
        model = with_variants(Behaviour(params, has_firms, has_homes))
        population = jnp.where(self.closure.is_open, len(area), self.closure.target)
        workers, residents = (population * where / where.sum() for where in (has_firms, has_homes))
        on_firms = model.log_production_spillover(
            equations.nearby_density(production, workers, area)
        )
        on_homes = model.log_residential_spillover(
            equations.nearby_density(residential, residents, area)
        )
        log_productivity = masked_mean(safe_log(self.firms.fundamentals) + on_firms, has_firms)
        # Spending is proportional to the wage, which falls with the price to the power 1/alpha - 1.
        wage = jnp.exp(model.log_wage(log_productivity, jnp.zeros(())))
        everyone = Labour(wage, population, wage, population)
        spending, _ = floor_spending(model, everyone, model.residential_spending(everyone))
        log_price = params.alpha * jnp.log(spending / self.floor.stock.sum())
        own = {
            Firms.unknown: on_firms,
            Households.unknown: on_homes,
            FloorSupply.unknown: jnp.full_like(area, log_price),
            Closure.unknown: jnp.log(population),
        }
        return self._with_variants(own, {})

    def _with_variants(self, own: Columns, known: Columns) -> Unknowns:
        for name, guess in first_guesses(self.variants, len(self.area)).items():
            if name in own:
                raise InputError(f"A variant's unknown cannot be named {name}, as the model's is.")
            is_known = name in known and known[name].shape == guess.shape
            own[name] = known[name] if is_known else guess
        return Unknowns.of(own)

    def root(
        self,
        start: Unknowns,
        tolerance: Scalar,
        max_steps: Array | int,
        sketches: Sequence[Multiplier] | None = None,
    ) -> Root:
        """The point at which damped iteration from `start` comes to rest."""
        feeds_back = (self.params.lambda_ != 0) | (self.params.eta != 0) | bool(self.added)
        one_root = jnp.logical_not(feeds_back) & (self.types is None)
        system = *self.system(), start, Anderson(self.stable_damping(), one_root=one_root)
        return find_root(
            *system,
            tolerance,
            max_steps,
            sketches,
            Economy.has_tipped,
            feeds_back,
            SPILLOVER_KERNELS,
        )

    def is_valid(self) -> Array:
        """Whether the data and parameters are in range, which a trace cannot check beforehand."""
        quantities = [self.firms.fundamentals, self.households.fundamentals]
        quantities += [self.floor.stock, self.floor.elasticity]
        valid = self.params.in_range() & jnp.all(jnp.stack(quantities) >= 0)
        for variant in self.variants:
            valid &= variant.is_valid()
        for params in self.params_by_type() if self.types is not None else ():
            valid &= params.in_range()
        return valid

    def may_be_unstable(self, is_open: bool) -> bool:
        """False where spillovers are too weak to feed on themselves, whatever the geography."""
        p = self.extreme_params()
        values = p.epsilon, p.alpha, p.lambda_, p.eta
        if self.added or self._sorting() or is_traced(values):
            return True
        epsilon, alpha, lambda_, eta = map(float, values)
        feedback = (1 + epsilon) * (abs(lambda_) / alpha + abs(eta))
        return feedback >= 1 or (is_open and feedback > 0)

    def replaces_spillovers(self) -> bool:
        """Whether an added variant does, so that lambda and eta no longer switch them off."""
        names = ("log_production_spillover", "log_residential_spillover")
        return any(hasattr(variant, name) for variant in self.added for name in names)

    def has_tipped(self, change: Unknowns) -> Array:
        """Whether lost spillovers alone have cut some block's pull to a twentieth of others'."""
        p = self.extreme_params()
        firms = largest_fall(change[Firms.unknown] / p.alpha, self.firms.fundamentals > 0)
        homes = largest_fall(change[Households.unknown], self.households.fundamentals > 0)
        for each in self._sorting():
            homes = jnp.maximum(homes, largest_fall(change[each.key("sorting")], each.taste > 0))
        return p.epsilon * jnp.maximum(firms, homes) > 3

    def _sorting(self) -> list[Workers]:
        return [] if self.types is None else [m for m in self.types.members if m.taste_for]

    def stable_damping(self) -> Array:
        """A step short enough for the condition that reacts most to its own unknown."""
        p = self.extreme_params()
        firms = (1 + p.epsilon) * (1 - p.alpha) / p.alpha
        # A block that trades only with itself has both firms' and residents' response to its price.
        price = firms + (1 - p.beta) * p.epsilon + jnp.max(self.floor.elasticity)
        congestion = (
            p.epsilon * jnp.maximum(-p.eta, 0) + p.epsilon * jnp.maximum(-p.lambda_, 0) / p.alpha
        )
        # Only a dislike of one's own kind is congestion, but any taste may be so in a circle.
        for each in self._sorting():
            congestion += p.epsilon / 4 * sum(map(jnp.abs, each.taste_for.values()))
        return 1.8 / (1 + price + congestion)


def largest_fall(change: Vector, active: Mask) -> Array:
    """Of any block's value, against the mean of all."""
    return jnp.max(jnp.where(active, masked_mean(change, active) - change, 0))


def _added_after(
    base: CityResult, shock: Shock, travel: Travel, elasticity: Vector
) -> tuple[Variant, ...]:
    """A shock's tax or budget takes the place of the baseline's. The budget comes last."""
    before = additions_of(base).variants or ()
    if not travel.charges and any(isinstance(each, ChargedCommutes) for each in before):
        raise InputError(
            "This baseline was solved with a toll, remote work or commuting minutes, which no "
            "result keeps. Give them to the shock again, or give 0 to end them."
        )
    added = before if shock.variants is None else shock.variants
    require_defined(added)
    check_same_supply(base, elasticity)
    own = [each for each in added if not isinstance(each, PropertyTax | ChargedCommutes | Budget)]
    taxes = [each for each in added if isinstance(each, PropertyTax)]
    budgets = [each for each in added if isinstance(each, Budget)]
    if shock.variants is not None and budgets:
        raise InputError("Give a Budget as budget=, and not among the variants.")
    if shock.property_tax is not None:
        taxes = [PropertyTax(shock.property_tax)]
    if shock.budget is not None:
        budgets = [against(shock.budget, base, elasticity)]
    marks = [Tolls() if travel.has_tolls else ChargedCommutes()] if travel.charges else []
    return (*own, *taxes, *marks, *budgets)


def _types_after(
    base: CityResult, members: tuple[Workers, ...], whole: Closure, closure: str
) -> TypesOfWorker:
    """A new population or utility of the whole city scales that of every type."""
    held, own = "utility" if closure == "open" else "population", variant_values(base)
    factor = in_numpy(safe_divide, whole.target, getattr(base, held))
    targets = (times(factor, own[each.key(held)]) for each in members)
    return TypesOfWorker(members, tuple(Closure(target, whole.is_open) for target in targets))


def _supply_elasticity(given: ArrayLike, base: CityResult) -> Vector:
    name = "floor_supply_elasticity"
    check_order(labels_of(given), name, base.ids)
    elasticity = as_array(given, name)
    check_shape(elasticity, name, (), (base.size,))
    check_sign(elasticity, name, base.ids)
    return times(elasticity, np.ones(base.size))


def _closure(population: Scalar | None, utility: Scalar | None) -> Closure:
    if (population is None) == (utility is None):
        raise InputError("Give either population (a closed city) or utility (an open one).")
    name, value = ("utility", utility) if population is None else ("population", population)
    target = as_array(value, name)
    check_shape(target, name, ())
    check_sign(target, name, None, zero_allowed=False)
    return Closure(target, jax.device_put(np.asarray(population is None)))


def _closure_after(
    base: CityResult, closure: str, population: Scalar | None, utility: Scalar | None
) -> Closure:
    if closure not in ("closed", "open"):
        raise InputError(f"closure is {closure!r}, but must be 'closed' or 'open'.")
    if (population if closure == "open" else utility) is not None:
        raise InputError("A closed city takes a population, and an open one a utility.")
    if closure == "open":
        return _closure(None, base.utility if utility is None else utility)
    return _closure(base.population if population is None else population, None)
