"""The search of `estimate`, made cheap for many replications of one small study."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ....city.data import City
from ....numerics.arrays import as_float64
from ...gmm.free import log_decays
from ...gmm.inference.sandwich import linearise
from ...gmm.moments import exact_moments
from ...gmm.search import Search
from ...gmm.steps import Steps
from ..step import TABLE_TOLERANCE

_MOST_KEPT = 50


class RepeatedSearch(Search):
    """A small city's tables are so fine that one exact evaluation can take the place of anchoring.

    The tables of the `unchanged` cities are kept in `known` for later replications.
    """

    def __init__(self, unchanged: Sequence[City], known: dict[Any, Any], *arguments: Any) -> None:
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

    def tabulate(self, make: Callable[..., Any], index: int, *arguments: Any) -> Any:
        if not any(self.sample.cities[index] is city for city in self.unchanged):
            return super().tabulate(make, index, *arguments)
        key = (make, index, *(np.asarray(argument).tobytes() for argument in arguments))
        if key not in self.known:
            if len(self.known) >= _MOST_KEPT:  # each move of the window over nu adds one
                self.known.clear()
            self.known[key] = super().tabulate(make, index, *arguments)
        return self.known[key]

    def _anchor_wages(self, point: Any) -> None:
        if self.is_anchored:
            super()._anchor_wages(point)
        else:
            self.wages_anchored_at = float(log_decays(self.surface.params(point))[0])

    def _anchor_spillovers(self, point: Any) -> None:
        if self.is_anchored:
            super()._anchor_spillovers(point)
