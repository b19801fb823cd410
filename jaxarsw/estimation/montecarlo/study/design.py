"""What a Monte Carlo exercise on a user's study holds fixed."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ....city.params import Params
from ....errors import InputError, first_few
from ....numerics.arrays import is_number
from ...gmm.estimate import estimate
from ...gmm.inputs import Episode, Targets
from ...reduced_form.changes import numbers_by_id, one_column
from ..design import as_truth

_GIVEN_APART = ("episodes", "targets", "progress")


@dataclass(frozen=True, eq=False, repr=False)
class StudyDesign:
    """A Monte Carlo exercise on your own study, for `monte_carlo`.

    Each replication keeps the observed cities, the event and what the controls explain. It replaces
    the residual changes in fundamentals with normal noise, solves the city, and estimates again.

    Attributes:
        episodes: The study's episodes, as for `estimate`.
        targets: Its targets. Each is drawn around the model's own value, with its standard error.
        options: Further arguments of `estimate`, by name, such as start, free and cluster.
        truth: The true parameters, or a dictionary of those that differ from the study's estimate,
            which is the default. Parameters that are not free are held at their true values. Its
            own_block governs the simulation, and that of `options` the estimator.
        noise: The standard deviation of changes in log fundamentals. By default, the residuals'.
        reach: The metres over which the noise that neighbours share falls by a factor e. 0 makes
            it independent. By default it is fitted to the residuals.
        shared: The share of the variance that next-door blocks have in common. It is a half if
            `reach` is given, and otherwise fitted to the residuals.
        violation: A further change in both log fundamentals, which makes the moments false: a
            Series by id, or one number for the quarter of the sample that is most exposed to the
            event.

    Raises:
        InputError: If an option is unknown, or a number is out of range.
    """

    episodes: Sequence[Episode]
    targets: Targets | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    truth: Params | Mapping[str, float] | None = None
    noise: float | None = None
    reach: float | None = None
    shared: float | None = None
    violation: float | pd.Series | None = None

    def __post_init__(self) -> None:
        episodes = [self.episodes] if isinstance(self.episodes, Episode) else self.episodes
        if not isinstance(episodes, Sequence) or not all(isinstance(e, Episode) for e in episodes):
            raise InputError("episodes must be a list of Episodes.")
        object.__setattr__(self, "episodes", tuple(episodes))
        known = [
            name for name in inspect.signature(estimate).parameters if name not in _GIVEN_APART
        ]
        if not isinstance(self.options, Mapping):
            raise InputError('options must be a dictionary, as in {"conley": 1000}.')
        if unknown := [name for name in self.options if name not in known]:
            raise InputError(f"options has {first_few(unknown)}, but takes {', '.join(known)}.")
        self._check_truth()
        for name, top, words in (
            ("noise", 2, "a standard deviation in logs, above 0 and at most 2, as in 0.02 for 2%"),
            ("reach", 1e7, "a distance in metres, or 0"),
            ("shared", 1, "a share from 0 to 1"),
        ):
            if (value := getattr(self, name)) is None:
                continue
            if not is_number(value) or not 0 <= value <= top or (name == "noise" and not value):
                raise InputError(f"{name} is {value!r}, but must be {words}.")
            object.__setattr__(self, name, float(value))
        object.__setattr__(self, "violation", _checked_violation(self.violation))
        if self.violation is not None and not episodes:
            raise InputError("A violation changes the fundamentals in an episode. Add one.")

    def _check_truth(self) -> None:
        if isinstance(self.truth, Mapping):
            known = Params().to_dict()
            truth = {"lambda_" if name == "lambda" else name: v for name, v in self.truth.items()}
            if unknown := [name for name in truth if name not in known]:
                raise InputError(f"truth has {first_few(unknown)}, but takes {', '.join(known)}.")
            Params.require_one(Params().replace(**truth))
            object.__setattr__(self, "truth", truth)
        elif self.truth is not None:
            object.__setattr__(self, "truth", as_truth(self.truth))

    def replace(self, **changes: Any) -> "StudyDesign":
        """A checked copy with some fields changed.

        Args:
            **changes: New values, by the name of the field.

        Returns:
            The new design.

        Raises:
            InputError: If a new value cannot be used.
        """
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        parts = [*self.episodes, *([] if self.targets is None else [self.targets])]
        return "\n  ".join(["Design of a study with", *map(repr, parts)])


def _checked_violation(violation: Any) -> float | pd.Series | None:
    if isinstance(violation, pd.Series | pd.DataFrame | dict):
        series = one_column(numbers_by_id(violation, "violation"), "violation")
        if (bad := series.isna()).any():
            raise InputError(
                f"violation is not a number for block {first_few(series.index[bad])}. Leave out "
                "the blocks that it does not touch."
            )
        return series if series.any() else None
    if violation is not None and not (is_number(violation) and np.abs(violation) <= 2):
        raise InputError(
            f"violation is {violation!r}, but must be a Series by id, or a change in logs from -2 "
            "to 2, as in 0.1 for 10%."
        )
    return float(violation) if violation else None
