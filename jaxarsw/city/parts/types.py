"""Types of worker. They share floor space and spillovers, and firms substitute between them.

Productivity, amenities and the wage of the city as a whole keep their meaning, and a type's are
relative to those. A type's outcomes are columns with its name at the end, such as residents_low.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...advice import worded
from ...errors import InputError
from ...numerics.arrays import (
    Scalar,
    Vector,
    in_numpy,
    library_for,
    safe_divide,
    safe_log,
    total,
)
from ..commuting import PairFactors
from ..params import OPTIONAL, Params
from .built_in import WorkplaceAmenity
from .core import Behaviour, Choice, Closure, Columns, Commute, Labour, choose
from .variant import Fields, changed_by

OWN_PARAMETERS = ("beta", "epsilon", "nu")
BY_BLOCK = ("wage", "workers", "expected_income", "residents")  # in the order of `Labour`
TOTALS = ("population", "utility")
_COBB_DOUGLAS = 1e-6  # nearer to a substitution of 1 than this, a series takes the place of 0 / 0


class Workers(eqx.Module):
    """One type of worker, as the observed city reveals it."""

    name: str = eqx.field(static=True)
    own: Columns  # the parameters in which it differs from the city
    taste_for: Columns  # the log of its amenity rises by this times a type's share of residents
    share: Vector  # of the workers in each block
    skill: Vector  # its wage over the mean wage, at those shares
    taste: Vector  # its amenity over the city's, and 0 where it does not live
    workplace_amenity: Vector
    weight: Array  # its share of all pay, which is its weight in the city's utility
    pair_factors: PairFactors | None

    @classmethod
    def named(cls, name: str, own: Columns, taste_for: Columns) -> "Workers":
        """Before the inversion has found the rest."""
        unknown: Any = None
        return cls(name, own, taste_for, *[unknown] * 6)

    def params(self, city: Params) -> Params:
        own: Fields = self.own
        return dataclasses.replace(city, **own)

    def key(self, outcome: str) -> str:
        return f"{outcome}_{self.name}"

    def log_sorting(self, residents: Mapping[str, Vector]) -> Vector:
        """What the mix of a block's residents adds to the log of its amenity."""
        everyone = total(residents.values())
        xp = library_for(everyone, *self.taste_for.values())
        terms = (xp.asarray(slope)[..., None] * residents[n] for n, slope in self.taste_for.items())
        return safe_divide(sum(terms, 0 * everyone), everyone)


class TypesOfWorker(eqx.Module):
    """The part that takes the closure's place. Each type has these unknowns, in logs.

    They are its population, its wage over what its skill would earn, and any effect of sorting.
    """

    members: tuple[Workers, ...]
    closures: tuple[Closure, ...]

    def choose(
        self,
        behaviour: Callable[[Params], Behaviour],
        city: Behaviour,
        log_wage: Vector,
        log_amenity: Vector,
        commutes: Sequence[Commute],
    ) -> list[Choice]:
        """Each type's choices, at the wage and the amenities of the city as a whole."""
        choices, guess = [], city.unknowns
        for each, commute in zip(self.members, commutes, strict=True):
            amenity = WorkplaceAmenity(each.workplace_amenity)
            model = changed_by(behaviour(each.params(city.params)), [amenity])
            own_wage = log_wage + safe_log(each.skill) + guess[each.key("premium")]
            own_amenity = log_amenity + safe_log(each.taste) + guess.get(each.key("sorting"), 0)
            present = city.has_firms & (each.share > 0), city.has_homes & (each.taste > 0)
            people = guess[each.key("population")]
            choices.append(choose(model, own_wage, own_amenity, people, commute, present))
        return choices

    def together(self, choices: Sequence[Choice]) -> Choice:
        """Everyone's. Market access and utility are each type's own."""
        spending = total(choice.home_spending for choice in choices)
        return Choice(pooled([each.labour for each in choices]), None, jnp.zeros(()), spending)

    def conditions(self, city: Behaviour, choices: Sequence[Choice]) -> tuple[Columns, Columns]:
        """The gap in each unknown, and each type's columns."""
        guess, members = city.unknowns, self.members
        workers = jnp.stack([choice.labour.workers for choice in choices])
        residents = {m.name: c.labour.residents for m, c in zip(members, choices, strict=True)}
        premia = jnp.stack([guess[each.key("premium")] for each in members])
        people = [guess[each.key("population")] for each in members]
        growth = map(Closure.gap, self.closures, people, (c.log_utility for c in choices))

        # A type's relative wage answers strongly to its own number, so such gaps are scaled down.
        inverse = inverse_substitution(city.params)
        pay = jnp.stack([each.share * each.skill for each in members])
        wage_gaps = wage_premia(*self._mix(), workers, inverse) - premia
        wage_gaps = _slowed(wage_gaps, pay, 1 + self.extreme(city.params).epsilon * inverse)
        weights = jnp.stack([each.weight for each in members])
        growth_gaps = _slowed(jnp.stack(list(growth)), weights, 1 + inverse)

        gaps: Columns = {}
        columns: Columns = {}
        for at, (each, choice) in enumerate(zip(members, choices, strict=True)):
            gaps[each.key("premium")], gaps[each.key("population")] = wage_gaps[at], growth_gaps[at]
            if each.taste_for:
                gaps[each.key("sorting")] = each.log_sorting(residents) - guess[each.key("sorting")]
            totals = jnp.exp(people[at]), jnp.exp(choice.log_utility)
            columns |= columns_of(each, choice.labour, *totals)
        return gaps, columns

    def totals(self, columns: Columns) -> Columns:
        """The city's population, and its utility: the types' geometric mean, weighted by pay."""
        logs = (each.weight * jnp.log(columns[each.key("utility")]) for each in self.members)
        people = (columns[each.key("population")] for each in self.members)
        return {"population": total(people), "utility": jnp.exp(total(logs))}

    def values_at(self, columns: Columns, params: Params) -> Columns:
        """The unknowns at a result with these columns."""
        members = tuple(dataclasses.replace(each, pair_factors=None) for each in self.members)
        return in_numpy(
            _values_at, TypesOfWorker(members, ()), columns, inverse_substitution(params)
        )

    def extreme(self, city: Params) -> Params:
        """The parameters of a type that would respond more than any of these."""
        own = [each.params(city) for each in self.members]
        epsilons, betas = [p.epsilon for p in own], [p.beta for p in own]

        def extremes(epsilons: list[Scalar], betas: list[Scalar]) -> tuple[Scalar, Scalar]:
            xp = library_for(*epsilons, *betas)
            return xp.max(xp.array(epsilons)), xp.min(xp.array(betas))

        epsilon, beta = in_numpy(extremes, epsilons, betas)
        return dataclasses.replace(city, epsilon=epsilon, beta=beta)

    def _mix(self) -> tuple[Array, Array]:
        stack = library_for(self.members[0].share).stack
        return stack([m.share for m in self.members]), stack([m.skill for m in self.members])


def inverse_substitution(params: Params) -> Scalar:
    """One type has no other to stand in for it, so it needs no such parameter."""
    return 0.0 if params.substitution is None else in_numpy(lambda s: 1 / s, params.substitution)


def mean_params(members: Sequence[Workers], city: Params) -> Params:
    """With the types' mean share of floor space, which decides how utility changes with size."""
    if not members:
        return city
    betas = [(each.weight, each.params(city).beta) for each in members]
    beta = in_numpy(lambda betas: sum(weight * beta for weight, beta in betas), betas)
    return dataclasses.replace(city, beta=beta)


def require_substitution(count: int, params: Params) -> None:
    if count > 1 and params.substitution is None:
        fix = worded(python="params.replace(substitution=1.5)", command="--set substitution=1.5")
        raise InputError(
            "Several types of worker need substitution, firms' elasticity of substitution between "
            f"them, which has no default. State it, as in {fix}, or as inf for perfect substitutes."
        )


def refuse_nontraded(params: Params) -> None:
    for name in OPTIONAL:
        if getattr(params, name) is not None:
            raise InputError(
                f"{name} does not combine with types of worker, a toll or a budget. Leave it out."
            )


def wage_premia(share: Array, skill: Array, workers: Array, inverse: Scalar) -> Array:
    """Each type's log marginal product over that at the observed shares. Types are rows."""
    xp, power = library_for(share, skill, workers, inverse), 1 - inverse
    present, pay = (share > 0) & (workers > 0), share * skill
    log_hat = xp.where(present, safe_log(workers) - safe_log(share), 0)
    apart = log_hat - safe_divide((pay * log_hat).sum(axis=0), (pay * present).sum(axis=0))
    is_near = xp.abs(power) < _COBB_DOUGLAS
    power_of_ces = xp.where(is_near, 1.0, power)
    # A type that has left adds nothing. If firms cannot do without it, there is no equilibrium.
    lost = xp.where(power > _COBB_DOUGLAS, -1.0, xp.nan)
    is_lost = (share > 0) & ~present & present.any(axis=0)
    terms = xp.where(is_lost, lost, xp.expm1(power_of_ces * xp.where(present, apart, 0)))
    ces = xp.log1p((pay * terms).sum(axis=0)) / power_of_ces
    series = power / 2 * (pay * apart**2).sum(axis=0) + 0 * ces
    return xp.where(present, -inverse * (apart - xp.where(is_near, series, ces)), 0)


def pooled(by_type: Sequence[Labour]) -> Labour:
    """Everyone, with the mean wage and the mean income."""
    wage, workers, income, residents = map(jnp.stack, zip(*by_type, strict=True))
    jobs, homes = workers.sum(axis=0), residents.sum(axis=0)
    pay, earnings = (wage * workers).sum(axis=0), (income * residents).sum(axis=0)
    mean_income = jnp.where(homes > 0, safe_divide(earnings, homes), income.mean(axis=0))
    return Labour(safe_divide(pay, jobs), jobs, mean_income, homes)


def columns_of(each: Workers, labour: Labour, population: Array, utility: Array) -> Columns:
    labour = labour._replace(wage=jnp.where(labour.workers > 0, labour.wage, 0.0))
    named = zip((*BY_BLOCK, *TOTALS), (*labour, population, utility), strict=True)
    return {each.key(name): value for name, value in named}


def _slowed(gaps: Array, weights: Array, factor: Scalar) -> Array:
    common = (weights * gaps).sum(axis=0)
    return common + (gaps - common) / factor


def _values_at(types: TypesOfWorker, columns: Columns, inverse: Scalar) -> Columns:
    members = types.members
    xp = library_for(*columns.values())
    workers = xp.stack([columns[each.key("workers")] for each in members])
    residents = {each.name: columns[each.key("residents")] for each in members}
    premia, values = wage_premia(*types._mix(), workers, inverse), {}  # noqa: SLF001
    for each, premium in zip(members, premia, strict=True):
        values[each.key("premium")] = premium
        values[each.key("population")] = xp.log(columns[each.key("population")])
        if each.taste_for:
            values[each.key("sorting")] = each.log_sorting(residents)
    return values
