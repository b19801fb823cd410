"""What a file of travel times cannot say for itself."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypedDict

from ...advice import option
from ...errors import InputError

PER_MINUTE = {"seconds": 60, "minutes": 1, "hours": 1 / 60, "hundredths": 100}
WITHIN_ZONE = ("given", "area")


class TimeKeywords(TypedDict, total=False):
    """The fields of `TimeOptions`, as the keywords of a reader."""

    unit: Literal["seconds", "minutes", "hours", "hundredths"] | None
    round_trip: bool
    workplaces_in_rows: bool
    matrix: str | None
    ids: str | None
    unreachable: float | None
    within_zone: Literal["given", "area"]


@dataclass(frozen=True, kw_only=True)
class TimeOptions:
    """How to read a matrix of travel times.

    `unit` is a key of `PER_MINUTE`; by default the file's own, or else minutes.
    `round_trip` halves the times. `workplaces_in_rows` transposes a matrix.
    `matrix` names the column, variable or sheet that holds the times.
    `ids` names what holds the ids: the home and workplace columns of a long table, separated by a
    comma, or one column, variable or lookup beside a matrix.
    `unreachable` is a number that stands for no connection, as it is written in the file.
    `within_zone` is "given" to keep each zone's time to itself, or "area" to set it by its area.
    """

    unit: str | None = None
    round_trip: bool = False
    workplaces_in_rows: bool = False
    matrix: str | None = None
    ids: str | None = None
    unreachable: float | None = None
    within_zone: str = "given"

    def __post_init__(self) -> None:
        if self.unit not in (None, *PER_MINUTE):
            raise InputError(
                f"unit is {self.unit!r}, but must be seconds, minutes, hours, or hundredths for "
                "hundredths of a minute."
            )
        if not isinstance(self.within_zone, str) or self.within_zone not in WITHIN_ZONE:
            raise InputError(
                f"{option('within_zone')} is {self.within_zone!r}, but must be given or area."
            )
        for name in ("round_trip", "workplaces_in_rows"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} is {value!r}, but must be true or false.")
        for name in ("matrix", "ids"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"{name} is {value!r}, but must be a name in quotes.")
        if len(self.id_names) > 2 or not all(self.id_names):
            raise InputError(f"ids is {self.ids!r}, but must be one name, or two as in home,work.")
        if isinstance(self.unreachable, bool) or not isinstance(self.unreachable, Real | None):
            raise InputError(f"unreachable is {self.unreachable!r}, but must be one number.")

    @property
    def id_names(self) -> list[str]:
        return [] if self.ids is None else [name.strip() for name in self.ids.split(",")]


AS_WRITTEN = TimeOptions()
