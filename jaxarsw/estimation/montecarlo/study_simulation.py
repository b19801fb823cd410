"""Simulate a user's study again and again, and put each through `estimate` itself."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...city.data import City
from ...city.economy import Economy
from ...city.equilibrium import MAX_STEPS, counterfactual, settle
from ...city.inversion import invert
from ...city.params import Params
from ...city.shock import Shock
from ...errors import ConvergenceError, DataNotice, InputError
from ...inputs.limits import TOLERANCE
from ...numerics.arrays import Vector, as_float64
from ..gmm.conditions import EpisodeCondition, log_decays
from ..gmm.episodes import Episode
from ..gmm.estimate import PROCEDURES, checked_starts, estimate, searching_by
from ..gmm.inference.sandwich import linearise
from ..gmm.moments import exact_moments
from ..gmm.sample import build_sample, free_names, is_same_city
from ..gmm.search import Search, Steps, TableT, Tabulator
from ..gmm.targets import COMMUTES, Targets, covariance_of, facts_of
from .design import own_block_notes
from .replicator import TABLE_TOLERANCE
from .results import Row, failed_row, fitted_rows
from .study_design import ResidualChange, StudyDesign, log_factors

_SEEN = ("floor_price", "workers", "residents")
_MOST_KEPT = 50


class Simulation:
    """All that the replications of a study have in common."""

    def __init__(self, design: StudyDesign, seed: int, say: Callable[[str], None]) -> None:
        self.design, self.seed, self.say = design, seed, say
        options, truth = dict(design.options), design.truth
        starts, own_block = checked_starts(options.get("start")), bool(options.get("own_block"))
        sample = build_sample(design.episodes, design.targets, own_block, starts[0])
        self.cities, self.free = sample.cities, free_names(options.get("free"), sample.conditions)
        if isinstance(truth, Params):
            fitted, truth = truth, {}
        else:
            say("Estimating from the observed cities")
            fitted = estimate(design.episodes, design.targets, **options).params
            fitted = fitted.stated().replace(own_block=own_block)
        self.truth = fitted.replace(**dict(truth or {}))
        held = {n: value for n, value in self.truth.to_dict().items() if n not in self.free}
        self.options: Any = options | {"start": [start.replace(**held) for start in starts]}

        say("Inverting the observed cities")
        self.bases = [invert(city, self.truth) for city in self.cities]
        at_fit = [invert(city, fitted) for city in self.cities] if truth else self.bases
        conditions = [g for g in sample.conditions.groups if isinstance(g, EpisodeCondition)]
        self.changes = [ResidualChange.of(each, design, self.bases, at_fit) for each in conditions]
        self.notes = _notes(design, self.changes, sample.table)
        self.notes += own_block_notes(self.truth.own_block, own_block)
        self.procedure = options.get("procedure", PROCEDURES[0])
        self.search = functools.partial(RepeatedSearch, self.cities, {})
        places = [city for each in design.episodes for city in (each.before, each.after)]
        places += [] if design.targets is None else [design.targets.city]
        self.periods = {id(city): self._period(city) for city in places}

    def run(self, numbers: range, batch: int) -> Iterator[list[Row]]:
        if numbers:
            self._try_without_noise()
        for first in range(0, len(numbers), batch):
            own = numbers[first : first + batch]
            self.say(f"Replications {own[0] + 1:,} to {own[-1] + 1:,} of {numbers.stop:,}")
            yield [self._row(number) for number in own]

    def draw(self, number: int) -> tuple[list[Episode], Targets | None]:
        """One replication's data. They depend on the seed and this number alone."""
        random = np.random.default_rng([self.seed, number])
        factors = log_factors(self.changes, self.cities, random)
        cities = [self._solved(period, logs) for period, logs in enumerate(factors)]

        def anew(city: City) -> City:
            return cities[self.periods[id(city)]]

        episodes = [
            dataclasses.replace(each, before=anew(each.before), after=anew(each.after))
            for each in self.design.episodes
        ]
        targets = self.design.targets
        if targets is not None:
            targets = dataclasses.replace(targets, city=anew(targets.city))
            targets = surveyed(targets, self.truth, random, self.truth.own_block)
        return episodes, targets

    def _row(self, number: int) -> Row:
        data = None
        with warnings.catch_warnings(), searching_by(self.search):
            warnings.simplefilter("ignore", DataNotice)  # the row keeps the flags
            try:
                data = self.draw(number)
                return fitted_rows({number: estimate(*data, **self.options)}, self.truth)[0]
            except (ConvergenceError, InputError) as error:
                if data and number == 0 and isinstance(error, InputError):
                    raise  # an option that cannot be used would fail them all
                return failed_row(number, str(error), self.free)

    def _try_without_noise(self) -> None:
        """`counterfactual` says so if the truth tips the city far from the one that was seen."""
        self.say("Solving without noise")
        for base, logs in zip(
            self.bases, log_factors(self.changes, self.cities, None), strict=True
        ):
            if logs.any():
                counterfactual(base, Shock(*np.exp(logs)))

    def _solved(self, period: int, logs: np.ndarray) -> City:
        """With the observed floor space, travel times and population, from the observed city."""
        if not logs.any():
            return self.cities[period]
        base = self.bases[period]
        economy = Economy.after(base, Shock(*np.exp(logs)), "closed")
        fields = settle(economy, economy.unknowns_at(base), base, (TOLERANCE, MAX_STEPS))
        return self.cities[period].replace(**{name: fields[name] for name in _SEEN})

    def _period(self, city: City) -> int:
        return next(at for at, known in enumerate(self.cities) if is_same_city(city, known))


def _notes(
    design: StudyDesign, changes: list[ResidualChange], moments: pd.DataFrame
) -> tuple[str, ...]:
    titles = [f"{moments['episode'].iloc[c.moment[0]]}, {c.side}" for c, *_ in changes]
    noises = [str(change.noise) for change in changes]
    notes = [
        f"The noise in {title} has {noise}." for title, noise in zip(titles, noises, strict=True)
    ]
    if len(set(noises)) == 1:
        notes = [f"The noise has {noises[0]}."]
    if isinstance(design.violation, float):
        notes.append(
            f"The moments are false: log fundamentals change by {design.violation:g} more in the "
            "quarter of the sample that is most exposed to the event."
        )
    elif design.violation is not None:
        notes.append("The violation that was given is added to the changes in log fundamentals.")
    return tuple(notes)


class RepeatedSearch(Search):
    """A small city's tables are so fine that one exact evaluation can take the place of anchoring.

    The tables of the `unchanged` cities are kept in `known` for later replications.
    """

    def __init__(
        self, unchanged: Sequence[City], known: dict[Hashable, Callable], *arguments: Any
    ) -> None:
        self.unchanged, self.known, self.is_anchored = unchanged, known, True
        super().__init__(*arguments)

    def run(self) -> Steps:
        periods = self.sample.periods
        # The weights say how much a gap matters only if they come from the moments' variance.
        self.is_anchored = self.method.steps == 1 or any(period.is_large for period in periods)
        last = super().run()
        if self.is_anchored:
            return last
        params = as_float64(self.surface.params(last.minima.point))
        gaps = np.asarray(exact_moments(periods, self.sample.conditions, params))
        gaps = gaps - np.asarray(linearise(self.pooled, last.minima.point)[0])
        self.is_anchored = not np.linalg.norm(np.asarray(last.weights) @ gaps) <= TABLE_TOLERANCE
        return super().run() if self.is_anchored else last

    def tabulate(
        self, make: Tabulator[TableT], index: int, *arguments: object
    ) -> Callable[[], TableT]:
        if not any(self.sample.cities[index] is city for city in self.unchanged):
            return super().tabulate(make, index, *arguments)
        key = (make, index, *(np.asarray(argument).tobytes() for argument in arguments))
        if key not in self.known:
            if len(self.known) >= _MOST_KEPT:  # each move of the window over nu adds one
                self.known.clear()
            self.known[key] = super().tabulate(make, index, *arguments)
        return self.known[key]

    def _anchor_wages(self, point: Vector) -> None:
        if self.is_anchored:
            super()._anchor_wages(point)
        else:
            self.wages_anchored_at = float(log_decays(self.surface.params(point))[0])

    def _anchor_spillovers(self, point: Vector) -> None:
        if self.is_anchored:
            super()._anchor_spillovers(point)


def surveyed(
    targets: Targets, params: Params, random: np.random.Generator | None, own_block: bool = False
) -> Targets:
    """The model's own values in the targets' city plus, with `random`, their sampling error."""
    sample = build_sample([], targets, own_block, params).padded()
    gaps = np.asarray(exact_moments(sample.periods, sample.conditions, as_float64(params)))
    facts, functions = facts_of(targets), dict(targets.moments or {})
    changes: dict[str, Any] = {}
    for group in sample.conditions.targets:
        shift = gaps[group.moment] * (-1 if group.name in COMMUTES else 1)
        if random is not None:
            covariance = group.covariance
            if group.name in facts:  # an error that is not stated goes with the new value
                exact = pd.Series(group.target + shift, facts[group.name].index)
                covariance = covariance_of(targets, group.name, exact)[0]
            shift = random.multivariate_normal(shift, covariance)
        values = group.target + shift
        if group.name in functions:
            changes["moments"] = functions
            functions[group.name] = _less(functions[group.name], shift)
        elif group.name == "commute_bands":
            changes[group.name] = pd.Series(values, facts[group.name].index)
        elif group.name == "district_wages":
            changes[group.name] = pd.Series(np.exp(values), facts[group.name].index)
        else:
            changes[group.name] = values.item()
    return dataclasses.replace(targets, **changes)


def _less(function: Callable[..., ArrayLike], shift: np.ndarray) -> Callable[..., ArrayLike]:
    return lambda city, params: jnp.asarray(function(city, params)) - shift
