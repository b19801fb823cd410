"""Normal noise, part of which neighbours share, and how to read it off residuals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....errors import InputError
from ....numerics import memory

# The share of the variance that neighbours have in common, if only its reach is chosen.
SHARED = 0.5
# Correlation is taken for real from so many standard errors, at the best of all reaches.
_CLEAR = 2.5
_ROUNDING = 1e-8  # residuals below this are the solvers'
_REACHES, _MOST_PAIRS = 25, 2_000_000


class Noise(NamedTuple):
    """Two blocks d metres apart have the correlation `shared` exp(-d / `reach`)."""

    size: float  # the standard deviation
    shared: float
    reach: float

    @classmethod
    def like(cls, residuals: np.ndarray, places: np.ndarray) -> "Noise":
        """Fit the correlation to products of residuals, by least squares."""
        size = float(np.sqrt(np.mean(residuals**2)))
        size *= size > _ROUNDING
        if not size or not np.isfinite(places).all() or not np.ptp(places, axis=0).any():
            return cls(size, 0.0, 0.0)
        some = slice(None, None, -(-(len(places) ** 2) // _MOST_PAIRS))
        metres = _metres(places[some], places)
        metres[np.arange(len(metres)), np.arange(len(places))[some]] = np.inf
        products = np.outer(residuals[some], residuals) / size**2
        spacing = np.median(np.where(metres > 0, metres, np.inf).min(axis=1))
        extent = np.ptp(places, axis=0).max()

        def fitted(reach: float) -> tuple[float, float, float]:
            kernel = np.exp(-metres / reach)
            both, squares = np.vdot(kernel, products), np.vdot(kernel, kernel)
            repeats = 1 + len(metres) / len(places)  # a pair may be met from both ends
            return both / np.sqrt(repeats * squares), both / squares, reach

        clarity, shared, reach = max(map(fitted, np.geomspace(spacing / 2, extent / 2, _REACHES)))
        return cls(size, float(min(shared, 1)) if clarity > _CLEAR else 0.0, float(reach))

    def chosen(self, size: float | None, shared: float | None, reach: float | None) -> "Noise":
        """With whatever the user gave in place of what the residuals say."""
        if shared is None:
            shared = self.shared if reach is None else SHARED
        return Noise(
            self.size if size is None else size,
            0.0 if reach == 0 else shared,
            self.reach if reach is None else reach,
        )

    def sampler(self, places: np.ndarray) -> Callable[[np.random.Generator], np.ndarray]:
        count = len(places)
        if not self.shared:
            return lambda random: self.size * random.standard_normal(count)
        if not np.isfinite(places).all() or not self.reach:
            raise InputError(
                "Noise that neighbours share needs x and y for the blocks. Add them, or leave out "
                "reach and shared."
            )
        fix = "Set reach to 0 for independent noise."
        memory.require(32 * count**2, f"Correlated noise in {count:,} blocks", fix)
        correlation = self.shared * np.exp(-_metres(places, places) / self.reach)
        np.fill_diagonal(correlation, 1 + 1e-9)  # two blocks may have one place
        root = np.linalg.cholesky(correlation)
        return lambda random: self.size * (root @ random.standard_normal(count))

    def __str__(self) -> str:
        near = f"neighbours share {self.shared:.0%} of the variance, over {self.reach:,.0f} m"
        return f"a standard deviation of {self.size:.3g}; {near if self.shared else 'independent'}"


def _metres(some: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.hypot(some[:, :1] - places[:, 0], some[:, 1:] - places[:, 1])
