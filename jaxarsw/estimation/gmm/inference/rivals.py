"""Whether the usual intervals and the robust ones disagree, from a few hundred points.

A rival is a point that the Anderson-Rubin test does not reject, though it would if the objective
were quadratic. Far away the residuals grow so large that the test rejects little, so a rival must
also be a plausible account of the data: a second minimum, or a point with smaller residuals.
"""

import math

import numpy as np

from ....city.estimable import IN_LOGS
from ..free import SPILLOVERS
from .anderson_rubin import AndersonRubin, dips
from .sandwich import Z95

# The most variance that a rival's residuals may have, over the estimate's: at another decay, and
# where one parameter moves alone. Ten allows for a regressor that is correlated 0.95 with them.
_CLOSER, _ALONE = 0.98, 10.0


def with_rivals(test: AndersonRubin, point: np.ndarray, errors: np.ndarray) -> list[str]:
    """The parameters that have any. `errors` are standard errors, in the point's coordinates."""
    critical, free = test.reference.critical(0.95), np.array(test.free)
    reach = errors * math.sqrt(max(critical - test.statistics(point[None])[0], Z95**2))
    doubted = np.zeros(len(free), bool)

    def judged(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether the test accepts, the objective at the estimate's variances, and their rise."""
        moments, variances = test.evaluate(points)
        statistics, objective = (
            np.sum(test.standardised(moments, each) ** 2, axis=1)
            for each in (variances, test.noise.means)
        )
        return statistics <= critical, objective, variances / test.noise.means

    for side, pair in SPILLOVERS.items():
        series = [index for index, own in test.sides.items() if own == side]
        if not series or pair[1] not in free:
            continue
        points = test.along_decay(point, side)
        is_accepted, objective, ratios = judged(points)
        away = np.abs(points - point)
        is_closer = (ratios[:, series].mean(axis=1) < _CLOSER) & np.any(away > reach, axis=1)
        is_second = dips(objective) & (objective <= critical) & np.any(away > Z95 * errors, axis=1)
        is_second &= np.any(away > np.abs(points[1] - points[0]), axis=1, where=free == pair[1])
        if np.any(is_accepted & (is_closer | is_second)):
            doubted |= np.isin(free, pair)

    # Where no free decay would show it, the instruments may still be too weak to tell a parameter
    # from one and a half times itself.
    paired = [name for pair in SPILLOVERS.values() if pair[1] in free for name in pair]
    half = np.where(np.isin(free, IN_LOGS), math.log(1.5), np.abs(point) / 2)
    moves = np.minimum(np.maximum(1.5 * reach, half), test.box.width)
    points = np.clip(point + np.vstack([-np.diag(moves), np.diag(moves)]), *test.box)
    is_accepted, _, ratios = judged(points)
    is_far = np.any(np.abs(points - point) >= np.minimum(reach, moves), axis=1)
    is_plausible = (ratios.max(axis=1, initial=1) < _ALONE) | np.tile(errors > half, 2)
    found = (is_accepted & is_far & is_plausible).reshape(2, -1).any(axis=0)
    return free[doubted | found & ~np.isin(free, paired)].tolist()
