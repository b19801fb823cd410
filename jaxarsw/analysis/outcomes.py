"""The outcomes of a counterfactual that users ask about, and their derivatives by its fields."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from ..city.parts.core import welfare_of
from ..city.results import LEVELS, Counterfactual, variant_values
from ..errors import InputError
from .linearisation import floats

NAMES = ("utility", "population", *LEVELS)
Wanted: TypeAlias = str | Callable[[Counterfactual], ArrayLike]


class Outcome(NamedTuple):
    """One number, or one for each block, as a function of a counterfactual."""

    name: str
    function: Callable[[Counterfactual], ArrayLike]
    at: Counterfactual
    value: np.ndarray
    is_ratio: bool
    is_stored: bool  # the ratio of a stored field, whose slopes need no JAX

    @classmethod
    def of(cls, wanted: Wanted | None, result: Counterfactual) -> "Outcome":
        """From a name or a function. None stands for welfare."""
        wanted = welfare_of(result) if wanted is None else wanted
        added = variant_values(result)
        is_ratio = isinstance(wanted, str) and wanted in (*NAMES, *variant_values(result.baseline))
        if callable(wanted):
            name, function = getattr(wanted, "__name__", "outcome").strip("<>"), wanted
        elif is_ratio:
            name, function = wanted, lambda new: new.ratio(wanted)
        elif wanted in tuple(added):  # the baseline lacks it, so its level is the outcome
            name, function = wanted, lambda new: variant_values(new)[wanted]
        else:
            names = ", ".join((*NAMES, *added))
            raise InputError(f"There is no outcome {wanted!r}. Use one of {names}.")
        value = np.asarray(function(result), float)
        if value.shape not in ((), (result.size,)):
            raise InputError(
                f"The outcome {name} has shape {value.shape}, but must be one number, or one for "
                "each block."
            )
        if not np.isfinite(value).any():
            raise InputError(
                f"The outcome {name} is not a finite number. A ratio is NaN in blocks where the "
                "old value is zero: leave those out, as jnp.nanmean does."
            )
        is_stored = not callable(wanted) and wanted in Counterfactual.__dataclass_fields__
        return cls(name, function, result, value, is_ratio, is_stored)

    def weights(self) -> Counterfactual:
        """The gradient by the result's fields."""
        if self.value.ndim:
            raise InputError(
                f"This needs one number, but the outcome {self.name} has one for each block. "
                "Pass a function, such as lambda new: new.ratio('wage')[0]."
            )
        if not self.is_stored:
            return self._finite(jax.grad(self._of_floats)(floats(self.at)))
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), floats(self.at))
        old = np.asarray(self._new_and_old(self.at)[1])
        return self._finite(eqx.tree_at(self._new_and_old, zeros, (1 / old, -self.value / old)))

    def slope(self, change: Counterfactual) -> np.ndarray:
        """The derivative along a change in the result's fields. It is NaN where the value is."""
        known = np.isfinite(self.value)
        if not self.is_stored:
            slope = jax.jvp(self._of_floats, (floats(self.at),), (change,))[1]
        else:
            new, old = map(np.asarray, self._new_and_old(change))
            slope = (new - self.value * old) / np.where(known, self._new_and_old(self.at)[1], 1)
        return np.where(known, self._finite(np.where(known, slope, 0)), np.nan)

    def _new_and_old(self, result: Counterfactual) -> tuple[Array, Array]:
        return getattr(result, self.name), getattr(result.baseline, self.name)

    def _of_floats(self, fields: Counterfactual) -> Array:
        return jnp.asarray(self.function(eqx.combine(fields, self.at)), float)

    def _finite(self, slopes: PyTree) -> PyTree:
        if not all_finite(slopes):
            raise InputError(
                f"The outcome {self.name} has no finite derivative. If it takes a log, a root or "
                "a quotient, leave out the blocks with zeros first."
            )
        return slopes


def all_finite(tree: PyTree) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
