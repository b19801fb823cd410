"""Commuters who live or work in a place that is no block: a pseudo-zone, or beyond the city."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from ...advice import option
from ...errors import InputError, first_few, notice
from ..tables.ids import loose_key, unprefixed


class Outside:
    """They are refused or, if they are to be dropped, counted."""

    def __init__(self, ids: Sequence[str], drops: bool, codes: Sequence[float]) -> None:
        self.ids, self.drops, self.codes = ids, drops, codes
        self.keys = set(map(loose_key, ids))
        self.names: dict[str, None] = {}
        self.kept = self.dropped = 0.0

    def inside(self, names: Sequence[str]) -> np.ndarray:
        """Which of these distinct ids are blocks."""
        if not self.drops:
            return np.ones(len(names), bool)
        inside = np.array([loose_key(name) in self.keys for name in unprefixed(names, self.ids)])
        self.names |= {name: None for name, known in zip(names, inside, strict=True) if not known}
        return inside.astype(bool)

    def count(self, is_home: np.ndarray, is_work: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Which pairs are kept, given which of their ends are inside."""
        kept, counted = is_home & is_work, np.isfinite(values) & ~np.isin(values, self.codes)
        self.kept += values.sum(where=kept & counted)
        self.dropped += values.sum(where=~kept & counted)
        return kept

    def report(self, source: str) -> None:
        if self.names and not self.kept:
            raise InputError(
                f"{source}: nobody both lives and works in the blocks. Its other ids are "
                f"{first_few(self.names, 3)}, and the blocks' are {first_few(self.ids, 3)}."
            )
        if self.names:
            notice(
                f"{source}: {self.dropped:,.10g} commuters of {self.kept + self.dropped:,.10g} are "
                f"left out, who live or work outside the blocks, in {first_few(self.names)}."
            )

    @contextlib.contextmanager
    def offered(self) -> Iterator[None]:
        """While ids are matched."""
        try:
            yield
        except InputError as error:
            if "not among the blocks" not in str(error):
                raise
            raise InputError(
                f"{error} If those are pseudo-zones or places outside the city, leave their "
                f"commuters out with {option('drop_outside', True)}."
            ) from None
