"""The outcomes of a counterfactual that users ask about, and their derivatives by its fields."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..city.results import LEVELS, Counterfactual
from ..errors import InputError
from .linearisation import floats

NAMES = ("utility", "population", *LEVELS)


def welfare_of(result: Counterfactual) -> str:
    """The outcome that the closure leaves free."""
    return "population" if result.closure == "open" else "utility"


class Outcome(NamedTuple):
    """One number, or one for each block, as a function of a counterfactual."""

    name: str
    function: Callable[[Counterfactual], Any]
    at: Counterfactual
    value: np.ndarray

    @classmethod
    def of(cls, wanted: Any, result: Counterfactual) -> "Outcome":
        """From a name or a function. None stands for welfare."""
        wanted = welfare_of(result) if wanted is None else wanted
        if callable(wanted):
            name, function = getattr(wanted, "__name__", "outcome").strip("<>"), wanted
        elif isinstance(wanted, str) and wanted in NAMES:
            name, function = wanted, lambda new: new.ratio(wanted)
        else:
            raise InputError(f"There is no outcome {wanted!r}. Use one of {', '.join(NAMES)}.")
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
        return cls(name, function, result, value)

    def weights(self) -> Counterfactual:
        """The gradient by the result's fields."""
        if self.value.ndim:
            raise InputError(
                f"This needs one number, but the outcome {self.name} has one for each block. "
                "Pass a function, such as lambda new: new.ratio('wage')[0]."
            )
        return self._finite(jax.grad(self._of_floats)(floats(self.at)))

    def slope(self, change: Counterfactual) -> np.ndarray:
        """The derivative along a change in the result's fields. It is NaN where the value is."""
        slope = jax.jvp(self._of_floats, (floats(self.at),), (change,))[1]
        known = np.isfinite(self.value)
        return np.where(known, self._finite(np.where(known, slope, 0)), np.nan)

    def _of_floats(self, fields: Counterfactual) -> Array:
        return jnp.asarray(self.function(eqx.combine(fields, self.at)), float)

    def _finite(self, slopes: Any) -> Any:
        if not all_finite(slopes):
            raise InputError(
                f"The outcome {self.name} has no finite derivative. If it takes a log, a root or "
                "a quotient, leave out the blocks with zeros first."
            )
        return slopes


def all_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
