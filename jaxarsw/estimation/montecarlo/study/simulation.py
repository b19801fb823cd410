"""Simulate a user's study again and again, and put each through `estimate` itself."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ....city.data import City, Shock
from ....city.equilibrium import MAX_STEPS, counterfactual, settle, shocked_markets, start_at
from ....city.inversion import invert
from ....city.params import Params
from ....errors import ConvergenceError, DataNotice, InputError
from ....inputs.limits import TOLERANCE
from ...gmm.conditions import EpisodeCondition
from ...gmm.estimate import checked_starts, estimate, searching_by
from ...gmm.free import free_names
from ...gmm.identification.builder import is_same_city
from ...gmm.identification.surveys import surveyed
from ...gmm.inputs import Episode, Targets
from ...gmm.procedure import PROCEDURES
from ...gmm.sample import build_sample
from ..design import own_block_notes
from ..rows import Row, failed_row, fitted_rows
from .changes import Change, log_factors
from .design import StudyDesign
from .search import RepeatedSearch

_SEEN = ("floor_price", "workers", "residents")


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
        self.changes = [Change.of(each, design, self.bases, at_fit) for each in conditions]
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
        if (targets := self.design.targets) is not None:
            targets = dataclasses.replace(targets, city=anew(targets.city))
            targets = surveyed(targets, self.truth, random, self.truth.own_block)
        return episodes, targets

    def _row(self, number: int) -> Row:
        data: Any = None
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
        markets, minutes = shocked_markets(base, Shock(*np.exp(logs)), "closed")
        fields = settle(markets, minutes, start_at(base), base, TOLERANCE, MAX_STEPS)
        return self.cities[period].replace(**{name: fields[name] for name in _SEEN})

    def _period(self, city: City) -> int:
        return next(at for at, known in enumerate(self.cities) if is_same_city(city, known))


def _notes(design: StudyDesign, changes: list[Change], moments: pd.DataFrame) -> tuple[str, ...]:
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
