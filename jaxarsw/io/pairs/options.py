"""What a file of travel times or commuters cannot say for itself."""

import re
from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Literal, TypedDict

from ...advice import option
from ...city.plausible import PER_MINUTE
from ...errors import InputError

Unit = Literal["seconds", "minutes", "hours", "hundredths"]


class TimeKeywords(TypedDict, total=False):
    """The fields of `TimeOptions`, as the keywords of a reader."""

    unit: Unit | None
    round_trip: bool
    workplaces_in_rows: bool | None
    matrix: str | None
    ids: str | None
    unreachable: float | Literal["none"] | None
    within_zone: Literal["given", "area"]
    symmetric: bool | None
    max_moved: float | None


class NewTimeKeywords(TimeKeywords, total=False):
    """With those of `NewTimes`."""

    new_unit: Unit | None
    new_round_trip: bool | None
    new_workplaces_in_rows: bool | None
    new_absent: Literal["unchanged", "unreachable"] | None
    new_within_zone: Literal["unchanged", "given"] | None


@dataclass(frozen=True, kw_only=True)
class TimeOptions:
    """How to read a matrix of travel times. None is not stated, so that a doubt is refused.

    `unit` is a key of `PER_MINUTE`; by default the file's own, or else minutes.
    `round_trip` halves the times. `workplaces_in_rows` transposes a matrix.
    `matrix` names the column, variable or sheet that holds the times.
    `ids` names what holds the ids: the home and workplace columns of a long table, separated by a
    comma, or one column, variable or lookup beside a matrix.
    `unreachable` is the number that the file writes for no connection, or "none".
    `within_zone` is "given" to keep each zone's time to itself, or "area" to set it by its area.
    `symmetric` gives a pair with no time that of the way back.
    `max_moved` is the metres that a router's point may lie from its block.
    """

    unit: str | None = None
    round_trip: bool = False
    workplaces_in_rows: bool | None = None
    matrix: str | None = None
    ids: str | None = None
    unreachable: float | str | None = None
    within_zone: str = "given"
    symmetric: bool | None = None
    max_moved: float | None = None

    def __post_init__(self) -> None:
        _check_unit(self, "unit")
        _check_word(self, "within_zone", ("given", "area"), may_be_none=False)
        _check_flags(self, "round_trip", "workplaces_in_rows", "symmetric")
        _check_names(self, "matrix", "ids")
        if len(self.id_names) > 2 or not all(self.id_names):
            raise InputError(f"ids is {self.ids!r}, but must be one name, or two as in home,work.")
        code, metres = self.unreachable, self.max_moved
        if not (_is_number(code) or code is None or str(code) == "none"):
            raise InputError(f"unreachable is {code!r}, but must be one number, or none.")
        if metres is not None and not (_is_number(metres) and metres >= 0):
            raise InputError(f"{option('max_moved')} is {metres!r}, but must be metres.")

    @property
    def id_names(self) -> list[str]:
        return [] if self.ids is None else [name.strip() for name in self.ids.split(",")]

    @property
    def converts(self) -> bool:
        return bool(self.unit not in (None, "minutes") or self.round_trip or self.is_turned)

    @property
    def is_turned(self) -> bool:
        """Whether a matrix is to be transposed."""
        return bool(self.workplaces_in_rows)


@dataclass(frozen=True, kw_only=True)
class NewTimes:
    """How times that replace a baseline's differ from it in form.

    The first three override the `TimeOptions` of those names. `new_absent` says what a pair with no
    new time is, and `new_within_zone` whether the new diagonal is used.
    """

    new_unit: str | None = None
    new_round_trip: bool | None = None
    new_workplaces_in_rows: bool | None = None
    new_absent: str | None = None
    new_within_zone: str | None = None

    def __post_init__(self) -> None:
        _check_unit(self, "new_unit")
        _check_flags(self, "new_round_trip", "new_workplaces_in_rows")
        _check_word(self, "new_absent", ("unchanged", "unreachable"))
        _check_word(self, "new_within_zone", ("unchanged", "given"))

    def over(self, options: TimeOptions) -> TimeOptions:
        own = {name: getattr(self, f"new_{name}") for name in OVERRIDDEN}
        return replace(options, **{name: v for name, v in own.items() if v is not None})


@dataclass(frozen=True, kw_only=True)
class FlowOptions(TimeOptions):
    """How to read commuters. Of the times' options, only those in `FLOW_OPTIONS` apply.

    `drop_outside` leaves out ids that are no block's, and `add_up` sums the rows of a pair.
    `blanks_as_zero` reads an empty cell or a dash as 0.
    `stayers` is "none", the blocks' column of those who work where they live, or as in "10%" their
    number over that of those who leave.
    `without_aux` accepts LODES in which nobody crosses a state's border.
    """

    drop_outside: bool = False
    add_up: bool = False
    blanks_as_zero: bool | None = None
    stayers: str | None = None
    without_aux: bool = False
    times_are_turned: bool = False  # the default of `workplaces_in_rows`

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_flags(self, "drop_outside", "add_up", "blanks_as_zero", "without_aux")
        _check_names(self, "stayers")

    @property
    def stayers_share(self) -> float | None:
        written = re.fullmatch(r"(\d+(\.\d+)?) ?%", self.stayers or "", re.ASCII)
        return float(written[1]) / 100 if written else None

    @property
    def stayers_column(self) -> str | None:
        return self.stayers if self.stayers != "none" and self.stayers_share is None else None

    @property
    def is_turned(self) -> bool:
        stated = self.workplaces_in_rows
        return self.times_are_turned if stated is None else stated


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _check_unit(options: TimeOptions | NewTimes, name: str) -> None:
    unit = getattr(options, name)
    if unit not in (None, *PER_MINUTE):
        raise InputError(
            f"{name} is {unit!r}, but must be seconds, minutes, hours, or hundredths for "
            "hundredths of a minute."
        )


def _check_word(
    options: TimeOptions | NewTimes, name: str, words: Collection[str], may_be_none: bool = True
) -> None:
    value = getattr(options, name)
    if not (value in words if isinstance(value, str) else value is None and may_be_none):
        raise InputError(f"{option(name)} is {value!r}, but must be {' or '.join(words)}.")


def _check_flags(options: TimeOptions | NewTimes, *names: str) -> None:
    for name in names:
        value = getattr(options, name)
        if not isinstance(value, bool | None):
            raise InputError(f"{name} is {value!r}, but must be true or false.")


def _check_names(options: TimeOptions | NewTimes, *names: str) -> None:
    for name in names:
        value = getattr(options, name)
        if not isinstance(value, str | None):
            raise InputError(f"{name} is {value!r}, but must be a name in quotes.")


AS_WRITTEN, LIKE_THE_OLD = TimeOptions(), NewTimes()
OVERRIDDEN = ("unit", "round_trip", "workplaces_in_rows")
NEW_OPTIONS = tuple(field.name for field in fields(NewTimes))
FLOW_REPAIRS = ("drop_outside", "add_up", "blanks_as_zero", "stayers", "without_aux")
FLOW_OPTIONS = ("workplaces_in_rows", "matrix", "ids", "unreachable", *FLOW_REPAIRS)
