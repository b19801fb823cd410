"""Which parameters are free, given the moments that can identify them."""

from collections.abc import Sequence

from ...city.estimable import BOUNDS, estimable_name
from ...city.params import Params
from ...errors import InputError
from ...numerics.arrays import Vector, library_for
from .conditions import Conditions, EpisodeCondition, TargetCondition
from .identification.further import FurtherMean, FurtherTarget
from .identification.targets import COMMUTES, WAGES

DECAYS = ("nu", "delta", "rho")
SPILLOVERS = {"production": ("lambda_", "delta"), "residential": ("eta", "rho")}
_TARGETS = dict.fromkeys(COMMUTES, "nu") | dict.fromkeys(WAGES, "epsilon")


def log_decays(params: Params) -> Vector:
    rates = [getattr(params, name) for name in DECAYS]
    xp = library_for(*rates)
    return xp.log(xp.maximum(xp.stack(rates), 1e-30))


def free_names(free: Sequence[str] | None, conditions: Conditions) -> tuple[str, ...]:
    """The names asked for or, by default, all that have moments of their own."""
    groups = conditions.groups
    episodes = [group for group in groups if isinstance(group, EpisodeCondition)]
    if free is None:
        facts = [group.name for group in groups if isinstance(group, TargetCondition)]
        free = [name for group in episodes for name in SPILLOVERS[group.side]]
        free += [_TARGETS[name] for name in facts if name in _TARGETS]
    free = [estimable_name(name, "free") for name in ([free] if isinstance(free, str) else free)]
    names = tuple(name for name in BOUNDS if name in free)
    if not names:
        raise InputError(f"free is empty. Name some of {', '.join(BOUNDS)}.")
    independent = sum(group.independent for group in groups)
    if independent < len(names):
        raise InputError(
            f"There are fewer independent moments ({independent}) than free parameters "
            f"({len(names)}: {', '.join(names)}). Add instruments, cells or targets, or free fewer."
        )
    further = sum(g.size for g in groups if isinstance(g, FurtherMean | FurtherTarget))
    for side, pair in SPILLOVERS.items():
        own = further + sum(group.independent for group in episodes if group.side == side)
        if own < len(asked := [name for name in pair if name in names]):
            raise InputError(
                f"There are fewer independent {side} moments ({own}) than free parameters "
                f"({', '.join(asked)}). Add an episode, instruments or cells, or free fewer."
            )
    return names
