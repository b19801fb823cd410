"""Which parameters the search's objective pins down.

The changes in a and B vanish as alpha and beta go to 1, epsilon to infinity and lambda to 0,
whatever the data. So any true change in fundamentals pulls 1 - alpha and 1 - beta towards 0, as
measurement error does to a regression's slope.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..advice import option
from ..errors import InputError

SHARES = ("alpha", "beta")
# Of the objective that a floor share of zero would leave, the part that the estimate explains.
_REFUSED_BELOW = 0.95
# A parameter is flat if a move this long raises the objective by less than the share _FLAT.
_LONG_MOVE = {"nu": 1.0, "epsilon": 1.0, "delta": 1.0, "lambda_": 0.1, "alpha": 0.1, "beta": 0.1}
_FLAT, _ROUNDING = 0.01, 1e-14


def curvatures(jacobian: np.ndarray, names: Sequence[str]) -> dict[str, float]:
    """The objective's rise over the square of each parameter's move, if the others adjust."""
    found = {}
    for at, name in enumerate(names):
        own, others = jacobian[:, at], np.delete(jacobian, at, axis=1)
        others = others[:, (others**2).sum(axis=0) > _ROUNDING]
        found[name] = float(np.sum((own - others @ np.linalg.lstsq(others, own, 1e-9)[0]) ** 2))
    return found


def flat_names(curvature: Mapping[str, float], objective: float) -> tuple[str, ...]:
    least = _FLAT * objective + _ROUNDING
    return tuple(name for name, value in curvature.items() if value * _LONG_MOVE[name] ** 2 < least)


def require_shares_identified(
    values: Mapping[str, float],
    curvature: Mapping[str, float],
    objective: float,
    on_bound: Sequence[str],
) -> None:
    """Refuse an alpha or beta that the data do not pin down, since it would spoil the rest too."""
    causes = []
    for name in filter(values.__contains__, SHARES):
        rise = curvature[name] * (1 - values[name]) ** 2
        explained = rise / (rise + objective + _ROUNDING)
        if name in on_bound:
            causes.append(f"{name} ran to a bound")
        elif name in flat_names(curvature, objective):
            causes.append(f"the objective is flat in {name}")
        elif explained < _REFUSED_BELOW:
            causes.append(
                f"changes in fundamentals pull 1 - {name} down by about {1 - explained:.0%}"
            )
    if causes:
        raise InputError(
            f"These cities do not identify the floor shares: {', and '.join(causes)}. Take alpha "
            f"and beta from data on costs and spending, and leave them out of {option('free')}."
        )
