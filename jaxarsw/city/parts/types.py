"""Types of worker. They share floor space and spillovers, and firms substitute between them.

Productivity, amenities and the wage of the city as a whole keep their meaning, and a type's are
relative to those. A type's outcomes are columns with its name at the end, such as residents_low.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from operator import mul
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...advice import worded
from ...errors import InputError
from ...numerics.arrays import (
    Mask,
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
        residents = {m.name: c.labour.residents for m, c in zip(members, choices, strict=True)}
        people = [guess[each.key("population")] for each in members]
        inverse = inverse_substitution(city.params)
        mix = _Mix.of(members, [choice.labour.workers for choice in choices])
        premia = [guess[each.key("premium")] for each in members]
        wage_gaps = mix.gaps(premia, inverse, self.wage_slowness(city.params))
        # A type's relative wage answers to its own number, so relative growth is scaled down too.
        growth = [*map(Closure.gap, self.closures, people, (c.log_utility for c in choices))]
        common = total(each.weight * own for each, own in zip(members, growth, strict=True))

        gaps: Columns = {}
        columns: Columns = {}
        for at, (each, choice) in enumerate(zip(members, choices, strict=True)):
            gaps[each.key("premium")] = wage_gaps[at]
            gaps[each.key("population")] = common + (growth[at] - common) / (1 + inverse)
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
        return in_numpy(_values_at, members, columns, inverse_substitution(params))

    def extreme(self, city: Params) -> Params:
        """The parameters of a type that would respond more than any of these."""
        own = [each.params(city) for each in self.members]
        epsilons, betas = [p.epsilon for p in own], [p.beta for p in own]

        def extremes(epsilons: list[Scalar], betas: list[Scalar]) -> tuple[Scalar, Scalar]:
            xp = library_for(*epsilons, *betas)
            return xp.max(xp.array(epsilons)), xp.min(xp.array(betas))

        epsilon, beta = in_numpy(extremes, epsilons, betas)
        return dataclasses.replace(city, epsilon=epsilon, beta=beta)

    def wage_slowness(self, city: Params) -> Scalar:
        """The gap in a type's relative wage is divided by this, since it answers so strongly."""
        return 1 + self.extreme(city).epsilon * inverse_substitution(city)


class _Mix(NamedTuple):
    """The types who work in each block. These are lists, since XLA is slow to stack and reduce."""

    pay: list[Vector]  # each type's share of the observed wage bill
    present: list[Mask]
    log_hat: list[Vector]  # its workers over its observed share

    @classmethod
    def of(cls, members: Sequence[Workers], workers: Sequence[Vector]) -> "_Mix":
        both = list(zip(members, workers, strict=True))
        return cls(
            [each.share * each.skill for each in members],
            [(each.share > 0) & (own > 0) for each, own in both],
            [safe_log(own) - safe_log(each.share) for each, own in both],
        )

    def premia(self, inverse: Scalar) -> list[Vector]:
        """Each type's log marginal product over that at the observed shares."""
        _, apart = self._centred(self.log_hat)
        labour = self._log_ces(apart, 1 - inverse, inverse)
        return [
            inverse * here * (labour - own) for here, own in zip(self.present, apart, strict=True)
        ]

    def gaps(self, premia: Sequence[Vector], inverse: Scalar, slowness: Scalar) -> list[Vector]:
        """How far guesses of the premia should rise.

        Among complements the mean premium would answer very strongly to the mix of workers. It
        then comes from the relative premia instead, by the unit cost that is dual to the CES.
        """
        (_, numbers), (mean, wages) = self._centred(self.log_hat), self._centred(premia)
        is_dual = inverse > 1
        power = 1 - jnp.where(is_dual, 1 / jnp.maximum(inverse, 1), inverse)
        apart = [jnp.where(is_dual, *both) for both in zip(wages, numbers, strict=True)]
        common = jnp.where(is_dual, -1.0, inverse) * self._log_ces(apart, power, inverse) - mean
        return [
            jnp.where(here, common - (inverse * number + wage) / slowness, -premium)
            for here, number, wage, premium in zip(
                self.present, numbers, wages, premia, strict=True
            )
        ]

    def _centred(self, logs: Sequence[Vector]) -> tuple[Vector, list[Vector]]:
        """The mean among those who are present, weighted by pay, and each one's gap to it."""
        weights = [pay * here for pay, here in zip(self.pay, self.present, strict=True)]
        mean = safe_divide(total(map(mul, weights, logs)), total(weights))
        return mean, [here * (own - mean) for here, own in zip(self.present, logs, strict=True)]

    def _log_ces(self, apart: Sequence[Vector], power: Scalar, inverse: Scalar) -> Vector:
        """The log of a power mean, of values whose logs are centred."""
        xp, anyone = library_for(*apart, power), total(1.0 * here for here in self.present) > 0
        is_near = xp.abs(power) < _COBB_DOUGLAS
        safe_power = xp.where(is_near, 1.0, power)
        # A type that has left adds nothing. If firms cannot do without it, there is no equilibrium.
        lost = xp.where(inverse < 1 - _COBB_DOUGLAS, -1.0, xp.nan)
        terms = (
            pay * xp.where((pay > 0) & ~here & anyone, lost, xp.expm1(safe_power * own))
            for pay, here, own in zip(self.pay, self.present, apart, strict=True)
        )
        ces = xp.log1p(total(terms)) / safe_power
        spread = total(pay * own**2 for pay, own in zip(self.pay, apart, strict=True))
        return xp.where(is_near, power / 2 * spread + 0 * ces, ces)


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


def pooled(by_type: Sequence[Labour]) -> Labour:
    """Everyone, with the mean wage and the mean income."""
    wage, workers, income, residents = zip(*by_type, strict=True)
    jobs, homes = total(workers), total(residents)
    pay, earnings = total(map(mul, wage, workers)), total(map(mul, income, residents))
    mean_income = jnp.where(homes > 0, safe_divide(earnings, homes), total(income) / len(income))
    return Labour(safe_divide(pay, jobs), jobs, mean_income, homes)


def columns_of(each: Workers, labour: Labour, population: Array, utility: Array) -> Columns:
    labour = labour._replace(wage=jnp.where(labour.workers > 0, labour.wage, 0.0))
    named = zip((*BY_BLOCK, *TOTALS), (*labour, population, utility), strict=True)
    return {each.key(name): value for name, value in named}


def _values_at(members: Sequence[Workers], columns: Columns, inverse: Scalar) -> Columns:
    xp = library_for(*columns.values())
    residents = {each.name: columns[each.key("residents")] for each in members}
    premia = _Mix.of(members, [columns[each.key("workers")] for each in members]).premia(inverse)
    values = {}
    for each, premium in zip(members, premia, strict=True):
        values[each.key("premium")] = premium
        values[each.key("population")] = xp.log(columns[each.key("population")])
        if each.taste_for:
            values[each.key("sorting")] = each.log_sorting(residents)
    return values
