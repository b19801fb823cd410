"""Modes of travel: as a user gives them, as a shock changes them, and as results hold them.

Arrays are by mode, home and workplace.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..errors import InputError, about, first_few
from ..numerics import memory
from ..numerics.arrays import Matrix, is_number, is_traced
from . import plausible
from .checks import Ids, as_array, check_order, check_shape, labels_of, own_copy, pair_name
from .minutes import SparseMatrix, TravelTimes, as_travel_time, whole_matrix
from .mode_logit import fitted_logit

Fares: TypeAlias = Mapping[str, ArrayLike | pd.DataFrame]
_BYTES = 200  # for each mode and pair, at the height of a solve


class Modes:
    """Travel times and commuters by mode, for `invert`.

    The commuters of a pair choose their mode by a logit in minutes and fares, whose slope is nu
    over `nest`. Each mode has a constant, and one for each home and each workplace. They are fitted
    so that the baseline has each mode's observed share. Transit never gets crowded.

    Args:
        minutes: By the name of a mode, its minutes from home (rows) to work, door to door. Infinity
            marks the pairs that it does not reach.
        flows: By the same names, a matrix of the people who commute so, as from `read_modes`.
        fares: For any of the modes, what a commuter pays in the unit and period of wages: one
            number, one for each workplace, or a matrix.
        nest: Above 0 and at most 1. The lower it is, the more readily people change their mode
            and not their home or job. None estimates it. With types of worker, all have the slope
            of the type with the greatest nu.
        car: The mode that uses the roads, in a city with traffic.

    Raises:
        InputError: If the names or shapes differ, a mode has no riders, or a number is unusable.

    Examples:
        >>> import jaxarsw as arsw
        >>> city = arsw.synthetic_city(50)
        >>> people, car = arsw.invert(city).commuting_flows(), city.travel_time
        >>> minutes = {"car": car, "train": 10 + car}
        >>> modes = arsw.Modes(minutes, {"car": 0.8 * people, "train": 0.2 * people}, nest=0.5)
        >>> base = arsw.invert(city, modes=modes)
        >>> new = arsw.counterfactual(base, arsw.Shock(travel_time={"train": 8 + car}))
        >>> new.riders["share_after"].round(2).to_dict()
        {'car': 0.73, 'train': 0.27}
    """

    def __init__(
        self,
        minutes: Mapping[str, TravelTimes],
        flows: Mapping[str, ArrayLike | pd.DataFrame | SparseMatrix],
        fares: Fares | None = None,
        nest: float | None = None,
        car: str = "car",
    ) -> None:
        self.names, self.nest, self.car = _names(minutes, "minutes"), nest, car
        if len(self.names) < 2 or set(_names(flows, "flows")) != set(self.names):
            raise InputError(
                f"There are minutes for {first_few(minutes, 12)}, and flows for "
                f"{first_few(flows, 12)}. Give both for each of two or more modes."
            )
        if nest is not None and not (is_number(nest) and 0 < nest <= 1):
            raise InputError(f"nest is {nest!r}, but must be above 0 and at most 1.")
        given = ModeChanges.of(minutes, fares, check_times=False)
        if is_traced((given, list(flows.values()))):
            raise InputError("Modes are fitted outside jit, vmap and grad. A shock may be traced.")
        size = len(given.minutes[self.names[0]])
        job = f"Holding {len(self.names)} modes between {size:,} blocks"
        memory.require(_BYTES * len(self.names) * size**2, job, "Merge blocks into larger zones.")
        given.check(self.names, size)
        self.minutes = np.stack([whole_matrix(given.minutes[name]) for name in self.names])
        self.flows = np.stack([_riders(flows[name], name, size) for name in self.names])
        own = (np.broadcast_to(given.fares.get(name, 0.0), (size, size)) for name in self.names)
        self.fares = np.stack(list(own)) if given.fares else None
        self._labels = _labels(minutes, flows, fares)

    def __repr__(self) -> str:
        shares = self.flows.sum(axis=(1, 2)) / self.flows.sum()
        each = (f"{name} {share:.1%}" for name, share in zip(self.names, shares, strict=True))
        return f"Modes between {self.flows.shape[1]:,} blocks: {', '.join(each)}"

    def check(self, size: int, ids: Ids) -> None:
        """Refuse modes that do not fit a city, or that carry people where they do not go.

        Args:
            size: The number of blocks.
            ids: Their ids, or None.

        Raises:
            InputError: With the first such mode and pair.
        """
        check_shape(self.minutes[0], "Each matrix of the modes", (size, size))
        check_order(self._labels, "A table of the modes", ids)
        stranded = np.argwhere((self.flows > 0) & np.isinf(self.minutes))
        if len(stranded):
            mode, home, work = stranded[0]
            raise InputError(
                f"The mode {self.names[mode]} has commuters but no minutes "
                f"{pair_name(ids, home, work)}. Give each such pair ({len(stranded):,} in all) a "
                "time, or delete those commuters."
            )

    def mean_minutes(self) -> np.ndarray:
        """Travel times for the city as a whole.

        Returns:
            Each pair's mean over the modes, at the shares of a logit that is fitted to the flows.

        Raises:
            InputError: If a mode has commuters where it has no minutes.
        """
        self.check(self.flows.shape[1], None)
        shares = fitted_logit(self.minutes, self.flows, None).shares(self.minutes)
        mean = np.sum(shares * np.where(shares > 0, self.minutes, 0), axis=0)
        return np.where(shares.any(axis=0), mean, np.inf)


class ModeChanges(eqx.Module):
    """A shock's new minutes and fares, by the name of a mode."""

    minutes: dict[str, Matrix]
    fares: dict[str, Array]

    @classmethod
    def of(
        cls, minutes: Mapping[str, TravelTimes] | None, fares: Fares | None, check_times: bool
    ) -> "ModeChanges":
        minutes, fares = {} if minutes is None else minutes, {} if fares is None else fares
        changes = cls(
            {
                name: as_travel_time(minutes[name], None, None, f"The travel_time of {name}")
                for name in _names(minutes, "travel_time")
            },
            {name: _fare(fares[name], name) for name in _names(fares, "fares")},
        )
        checked = (n for n in minutes if check_times and plausible.can_sample(changes.minutes[n]))
        # Not fields, so that changes with and without them are trees of one structure.
        absent = {name: plausible.absent_pairs(minutes[name]) for name in checked}
        object.__setattr__(changes, "_absent", absent)
        object.__setattr__(changes, "_labels", _labels(minutes, fares))
        return changes

    def check(self, names: Sequence[str], size: int) -> None:
        unknown = [name for name in (*self.minutes, *self.fares) if name not in names]
        if unknown:
            raise InputError(
                f"There is no mode {unknown[0]!r}. The modes are {first_few(names, 12)}. Give a "
                "new service to the one that it is most like."
            )
        for name, minutes in self.minutes.items():
            check_shape(minutes, f"The travel_time of {name}", (size, size))
        for name, fare in self.fares.items():
            check_shape(fare, f"The fare of {name}", (), (size,), (size, size))

    def check_against(self, before: "ModeChoice", ids: Ids) -> None:
        self.check(before.names, before.minutes.shape[-1])
        check_order(getattr(self, "_labels", ()), "A table of the shock's modes", ids)
        if is_traced(before.minutes):
            return
        for name, absent in getattr(self, "_absent", {}).items():
            old = np.asarray(before.minutes)[before.names.index(name)]
            with about(f"Mode {name}: "):
                plausible.check_new_times(self.minutes[name], absent, old, ids)


class ModeChoice(eqx.Module):
    """How the commuters of an observed city choose among its modes.

    Attributes:
        names: The modes, in the order of each array's first axis.
        car: The one that uses the roads, if the city has traffic.
        minutes: From each home (rows) to each workplace.
        fares: The same, or None if there are none.
        at_home: Each mode's constant by home.
        at_work: Its constant by workplace.
        slope: The fall in a mode's log odds for each minute.
        nest: nu over the slope.
        standard_error: That of a nest that was estimated. None if it was stated.
        value_of_time: The fare that counts for a minute, in the fit.
        riders: Each mode's commuters.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    car: str = eqx.field(static=True)
    minutes: Array
    fares: Array | None
    at_home: Array
    at_work: Array
    slope: Array
    nest: Array
    standard_error: Array | None
    value_of_time: Array
    riders: Array

    def constants(self) -> Array:
        """Each mode's utility on each pair, with today's fares and before its minutes."""
        constants = self.at_home[:, :, None] + self.at_work[:, None]
        if self.fares is None:
            return constants
        return constants - self.slope * self.fares / self.value_of_time

    def to_frame(self) -> pd.DataFrame:
        riders = _known(self.riders)
        columns = {"riders": riders, "share": riders / riders.sum()}
        return pd.DataFrame(columns, pd.Index(self.names, name="mode"))

    def summary(self) -> dict[str, Any]:
        error = None if self.standard_error is None else float(self.standard_error)
        choice = {"slope": float(self.slope), "nest": float(self.nest), "standard_error": error}
        return {"riders": self.to_frame().to_dict("index"), "mode_choice": choice}

    def headlines(self) -> list[tuple[str, str]]:
        error = self.standard_error
        origin = "stated" if error is None else f"fitted, with a standard error of {error:.2g}"
        rows = self.to_frame().itertuples()
        lines = [(f"by {name}", f"{riders:,.0f} ({share:.1%})") for name, riders, share in rows]
        return [*lines, ("nest of modes", f"{self.nest:.3g} ({origin})")]


class Riders(eqx.Module):
    """Commuters by mode, home and workplace.

    Attributes:
        names: The modes, in the order of the first axis.
        before: Those of the baseline.
        after: Those after the shock.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    before: Array
    after: Array

    def to_frame(self) -> pd.DataFrame:
        before, after = (_known(each).sum(axis=(1, 2)) for each in (self.before, self.after))
        columns = {"before": before, "after": after, "change": after - before}
        columns |= {"share_before": before / before.sum(), "share_after": after / after.sum()}
        return pd.DataFrame(columns, pd.Index(self.names, name="mode"))

    def summary(self) -> dict[str, Any]:
        return {"riders": self.to_frame().to_dict("index")}

    def headlines(self) -> list[tuple[str, str]]:
        return [
            (f"by {name}", f"{before:,.0f} to {after:,.0f} ({round(change):+,})")
            for name, before, after, change, *_ in self.to_frame().itertuples()
        ]


def _known(riders: Array) -> np.ndarray:
    if is_traced(riders) or riders.ndim in (2, 4):
        raise InputError("A table cannot be traced or batched. Use the array `modes.after`.")
    return np.asarray(riders)


def _names(given: object, title: str) -> tuple[str, ...]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f'{title} must be a dictionary by the name of a mode, such as "train".')
    return tuple(given)


def _labels(*by_mode: Mapping[str, object] | None) -> list[pd.Index]:
    return [axis for each in by_mode for one in (each or {}).values() for axis in labels_of(one)]


def _fare(given: object, name: str) -> Array:
    fare = as_array(given, f"The fare of {name}")
    if not is_traced(fare) and not np.isfinite(np.asarray(fare)).all():
        raise InputError(f"The fare of {name} is missing or infinite somewhere. Use 0 for none.")
    return fare


def _riders(given: Any, name: str, size: int) -> np.ndarray:
    title = f"The matrix of commuters by {name}"
    riders = own_copy(given.toarray() if hasattr(given, "toarray") else given, title)
    check_shape(riders, title, (size, size))
    wrong = np.argwhere(~(np.isfinite(riders) & (riders >= 0)))
    if len(wrong):
        raise InputError(
            f"{title} has {riders[tuple(wrong[0])]} {pair_name(None, *wrong[0])}. Give 0 or more."
        )
    if not riders.any():
        raise InputError(
            f"Nobody commutes by {name}, so nothing says how well it is liked. Leave it out, and "
            "give a new service to the mode that it is most like."
        )
    return riders
