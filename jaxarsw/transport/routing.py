"""Minutes between blocks by transit, by car or by both, before and after new lines (A.11.3)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import notice
from .modes import ModeSplit, estimate_split
from .network import Network, Progress, joined, straight_minutes, strips
from .roads import Roads, driving_minutes
from .transit import transit_minutes, with_new_lines


class Router(NamedTuple):
    """The blocks' points in metres, the speed of walking in km/h, and the minutes of a change."""

    points: np.ndarray
    walk: float
    transfer: float
    progress: Progress

    def driving(self, streets: Roads) -> np.ndarray:
        self.progress("Driving")
        return driving_minutes(self.points, streets, self.walk, self.progress)

    def transit(
        self, lines: Sequence[Network], given: np.ndarray | None, added: Network | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Today's minutes, from `lines` unless they are `given`, and those with `added` lines."""
        points, walk, transfer, progress = self
        if given is not None:
            before = given
        elif lines:
            progress("Riding")
            before = transit_minutes(points, joined(lines), walk, transfer, progress)
        else:
            notice(
                f"With no lines, trips go in straight lines at {walk:g} km/h (--speed walk=...)."
            )
            before = straight_minutes(points, points, walk)
        if added is None:
            return before, None
        progress("Adding the new lines")
        if given is None:
            after = transit_minutes(points, joined([*lines, added]), walk, transfer, progress)
            np.minimum(after, before, out=after)  # so that rounding makes no trip slower
        else:
            after = with_new_lines(before, points, added, walk, transfer, progress)
        if not any((after[rows] < before[rows] - 1e-9).any() for rows in strips(*after.shape)):
            notice("The new lines shorten no trip. Check their speed and their coordinates.")
        return before, after


def blend_in_place(
    car: np.ndarray,
    before: np.ndarray,
    after: np.ndarray | None,
    logit: tuple[float, float] | None,
    shares: tuple[np.ndarray, pd.Series] | None,
) -> ModeSplit:
    """Turn minutes by transit into means over both modes, holding no further matrix."""
    split = ModeSplit(*logit or ()) if shares is None else estimate_split(car, before, *shares)
    for rows in strips(*car.shape):
        if after is not None:
            after[rows] = split.blend(car[rows], before[rows], after[rows])
        before[rows] = split.blend(car[rows], before[rows])
    return split
