"""Take controls and fixed effects out of anything that is given by block."""

from typing import cast

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from ...errors import InputError
from ...numerics.arrays import Numeric, library_for
from ...numerics.regression import new_direction, standardised
from .sums import ArrayT

# A column is redundant if the others leave less than this share of its length.
COLLINEAR = 1e-5
# The fixed effect with the most levels costs nothing. The levels of the others are columns.
MAX_LEVELS, MAX_ENTRIES = 4_000, 50_000_000


class Controls(eqx.Module):
    """The projection off a constant, fixed effects and controls, in NumPy or in JAX."""

    level: (
        Numeric | None
    )  # of each block, in the fixed effect with the most levels; None for a constant
    share: Numeric  # one over the number of blocks in that level
    basis: Numeric  # orthonormal columns for what those levels leave of all the rest
    count: Numeric  # the degrees of freedom that all these absorb

    @classmethod
    def of(cls, numbers: pd.DataFrame, effects: pd.DataFrame, said: list[str]) -> "Controls":
        """Both tables have a row for each block. Controls that add nothing are named in `said`."""
        size = len(numbers)
        codes = sorted((pd.factorize(column)[0] for _, column in effects.items()), key=np.max)
        level = codes.pop() if codes else None
        sizes = np.full(1, size) if level is None else np.bincount(level)
        share = np.full(size, 1 / size) if level is None else 1 / sizes[level]
        within = cls(level, share, np.zeros((size, 0)), np.zeros(())).partialled
        basis = span(within(_indicators(codes))) if codes else np.zeros((size, 0))
        for name, column in zip(numbers, standardised(numbers.to_numpy(float))[0].T, strict=True):
            new = new_direction(within(column), basis, COLLINEAR)
            if new is None:
                cause = "collinear with the others or the fixed effects"
                said.append(f"the control {name} is {cause if column.any() else 'constant'}")
            else:
                basis = np.column_stack([basis, new])
        return cls(level, share, basis, np.asarray(len(sizes) + basis.shape[1]))

    def partialled(self, values: ArrayT) -> ArrayT:
        """The residuals of a regression on the controls. Blocks are on the first axis."""
        left = values - self._level_means(values)
        if self.basis.shape[1]:
            left = left - self.basis @ (self.basis.T @ left)
        return cast(ArrayT, left)

    def _level_means(self, values: Numeric) -> Numeric:
        if self.level is None:
            return self.share @ values
        weighted = (self.share * values.T).T
        if library_for(weighted, self.level) is not np:
            return jax.ops.segment_sum(weighted, self.level, len(values))[self.level]
        sums = np.zeros((int(self.level.max()) + 1, *values.shape[1:]))
        np.add.at(sums, self.level, weighted)
        return sums[self.level]


def span(indicators: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what is left of some columns of zeros and ones."""
    values, axes = np.linalg.eigh(indicators.T @ indicators)
    kept = values > COLLINEAR**2 * len(indicators)
    return indicators @ (axes[:, kept] / np.sqrt(values[kept]))


def _indicators(codes: list[np.ndarray]) -> np.ndarray:
    levels = sum(code.max() + 1 for code in codes)
    limit = min(MAX_LEVELS, MAX_ENTRIES // len(codes[0]))
    if levels > limit:
        raise InputError(
            f"Beside the fixed effect with the most levels, the others have {levels:,}, and the "
            f"limit for so many blocks is {limit:,}. Use larger groups, or cross two into one."
        )
    return np.hstack([code[:, None] == np.arange(code.max() + 1) for code in codes]).astype(float)
