"""Which parameters are free, given the moments that can identify them."""

from collections.abc import Sequence

from ...city.estimable import BOUNDS, estimable_name
from ...city.params import Params
from ...errors import InputError
from ...numerics.arrays import Vector, library_for
from .conditions import CellCondition, Conditions

DECAYS = ("nu", "delta", "rho")
SPILLOVERS = {"production": ("lambda_", "delta"), "residential": ("eta", "rho")}
_TARGETS = {"short_commute_share": ("nu",), "log_wage_variance": ("epsilon",)}


def log_decays(params: Params) -> Vector:
    rates = [getattr(params, name) for name in DECAYS]
    xp = library_for(*rates)
    return xp.log(xp.maximum(xp.stack(rates), 1e-30))


def free_names(free: Sequence[str] | None, conditions: Conditions) -> tuple[str, ...]:
    """The names asked for or, by default, all that have moments of their own."""
    groups = conditions.groups
    if free is None:
        own = [
            SPILLOVERS[group.side] if isinstance(group, CellCondition) else _TARGETS[group.name]
            for group in groups
        ]
        free = [name for names in own for name in names]
    free = [estimable_name(name, "free") for name in ([free] if isinstance(free, str) else free)]
    names = tuple(name for name in BOUNDS if name in free)
    if not names:
        raise InputError(f"free is empty. Name some of {', '.join(BOUNDS)}.")
    # The cells of one group add up to zero, so the last says nothing new.
    independent = sum(group.size - isinstance(group, CellCondition) for group in groups)
    if independent < len(names):
        raise InputError(
            f"There are fewer independent moments ({independent}) than free parameters "
            f"({len(names)}: {', '.join(names)}). Add an episode, cells or targets, or free fewer."
        )
    for side, pair in SPILLOVERS.items():
        cells = sum(g.size - 1 for g in groups if isinstance(g, CellCondition) and g.side == side)
        if cells < len(asked := [name for name in pair if name in names]):
            raise InputError(
                f"There are fewer independent {side} moments ({cells}) than free parameters "
                f"({', '.join(asked)}). Add an episode or cells, or free fewer."
            )
    return names
