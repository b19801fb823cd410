"""Whether the usual intervals and the robust ones disagree, from a few hundred points.

A rival is a point that the Anderson-Rubin test does not reject, though it lies farther from the
estimate than it could if the objective were quadratic. Far away the residuals grow so large that
the test rejects little, so a rival must also be a plausible account of the data.
"""

import math

import numpy as np

from ....city.estimable import IN_LOGS
from ..free import SPILLOVERS
from .anderson_rubin import AndersonRubin
from .sandwich import Z95

# The most variance that a rival's residuals may have, over the estimate's: at another decay, and
# where one parameter moves alone. Ten allows for a regressor that is correlated 0.95 with them.
_AT_ANOTHER_DECAY, _ALONE = 0.98, 10.0


def with_rivals(test: AndersonRubin, point: np.ndarray, errors: np.ndarray) -> list[str]:
    """The parameters that have any. `errors` are standard errors, in the point's coordinates."""
    critical, free = test.reference.critical(0.95), np.array(test.free)
    reach = errors * math.sqrt(max(critical - test.statistics(point[None])[0], Z95**2))
    doubted = np.zeros(len(free), bool)

    def judged(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moments, variances = test.evaluate(points)
        statistics = np.sum(test.standardised(moments, variances) ** 2, axis=1)
        return statistics <= critical, variances / test.noise.means

    for side, pair in SPILLOVERS.items():
        series = [index for index, (own, _) in test.forms.items() if own == side]
        if series and pair[1] in free:
            points = test.along_decay(point, side)
            is_accepted, ratios = judged(points)
            is_plausible = ratios[:, series].mean(axis=1) < _AT_ANOTHER_DECAY
            if np.any(np.abs(points - point)[is_accepted & is_plausible] > reach):
                doubted |= np.isin(free, pair)

    # The instruments may also be too weak to tell a parameter from one and a half times itself.
    half = np.where(np.isin(free, IN_LOGS), math.log(1.5), np.abs(point) / 2)
    moves = np.diag(np.minimum(np.maximum(1.5 * reach, half), test.box.width))
    points = np.clip(point + np.vstack([-moves, moves]), *test.box)
    is_accepted, ratios = judged(points)
    is_far = np.any(np.abs(points - point) >= np.minimum(reach, moves.diagonal()), axis=1)
    may_be_zero = ~np.isin(free, IN_LOGS) & (errors > half)
    is_plausible = (ratios.max(axis=1, initial=1) < _ALONE) | np.tile(may_be_zero, 2)
    doubted |= (is_accepted & is_far & is_plausible).reshape(2, -1).any(axis=0)
    return free[doubted].tolist()
