"""Replace the residual changes in a study's fundamentals with new draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....city.data import City
from ....city.results import Equilibrium
from ....errors import InputError, first_few
from ....numerics.arrays import safe_log
from ...gmm.conditions import EpisodeCondition
from ...gmm.identification.instruments import SIDES, text_ids
from ...gmm.inputs import distances_of
from .design import StudyDesign
from .noise import Noise

_EXPOSED = 0.25


class Change(NamedTuple):
    """Of one fundamental, in the sample of one episode."""

    condition: EpisodeCondition
    shift: np.ndarray  # takes the observed residuals out, and puts any violation in
    noise: Noise
    draw: Callable[[np.random.Generator], np.ndarray]

    @classmethod
    def of(
        cls,
        condition: EpisodeCondition,
        design: StudyDesign,
        at_truth: Sequence[Equilibrium],
        at_fit: Sequence[Equilibrium],
    ) -> "Change":
        episode = design.episodes[int(condition.episode)]
        places, count = _places(episode.before, episode.after, condition), len(condition.after)
        # The controls have taken their share of the residuals' variance.
        scale = np.sqrt(count / max(1, count - int(condition.controls.count)))
        noise = Noise.like(scale * _residuals(condition, at_fit), places)
        noise = noise.chosen(design.noise, design.shared, design.reach)
        if not noise.size:
            raise InputError(
                "The study has no residuals for the noise to resemble. Give its size as noise."
            )
        shift = _violation(condition, design) - _residuals(condition, at_truth)
        return cls(condition, shift, noise, noise.sampler(places))


def log_factors(
    changes: Sequence[Change], cities: Sequence[City], random: np.random.Generator | None
) -> list[np.ndarray]:
    """For each period, by side and block: the log of new fundamentals over observed ones.

    The first period stays as it was seen. Each later one adds its changes to an earlier one's.
    """
    factors = [np.zeros((len(SIDES), city.size)) for city in cities]
    order = _in_order([change.condition.periods for change in changes])
    for turn, period in enumerate(order):
        # Where two episodes cover a block, it changes once.
        is_open = np.ones(factors[period].shape, bool)
        for condition, shift, _, draw in changes:
            ends = list(zip(condition.periods, (condition.before, condition.after), strict=True))
            sign = 1 if condition.periods[1] == period else -1
            (earlier, old), (later, new) = ends[::sign]
            if later != period or earlier not in order[:turn]:
                continue
            side = list(SIDES).index(condition.side)
            moved = factors[earlier][side, old] + sign * (shift + (draw(random) if random else 0))
            factors[period][side, new] = np.where(
                is_open[side, new], moved, factors[period][side, new]
            )
            is_open[side, new] = False
    return factors


def _in_order(links: Sequence[tuple[int, int]]) -> list[int]:
    """The periods, each next to an earlier one where it can be. Those that begin come first."""
    later = {after for _, after in links}
    left = sorted({end for link in links for end in link}, key=lambda p: (p in later, p))
    order: list[int] = []
    while left:
        near = (p for p in left if any({p, known} == set(x) for x in links for known in order))
        order.append(next(near, left[0]))
        left.remove(order[-1])
    return order


def _residuals(condition: EpisodeCondition, inverted: Sequence[Equilibrium]) -> np.ndarray:
    name = f"{condition.side}_fundamentals"
    logs = (safe_log(np.asarray(getattr(inverted[period], name))) for period in condition.periods)
    return np.asarray(condition.demeaned_change(*logs))


def _places(before: City, after: City, condition: EpisodeCondition) -> np.ndarray:
    for city, positions in ((after, condition.after), (before, condition.before)):
        if city.x is not None:
            return np.array([city.x, city.y]).T[positions]
    return np.full((len(condition.after), 2), np.nan)


def _violation(condition: EpisodeCondition, design: StudyDesign) -> np.ndarray:
    episode, given = design.episodes[int(condition.episode)], design.violation
    ids = text_ids(episode.after)[condition.after]
    if given is None:
        return np.zeros(len(ids))
    if isinstance(given, pd.Series):
        known = [text_ids(city) for each in design.episodes for city in (each.before, each.after)]
        if len(unknown := given.index[~given.index.isin(np.concatenate(known))]):
            raise InputError(
                f"violation names block {first_few(unknown)}, which is in no city of the study. "
                f"Their ids look like {first_few(ids, 2)}."
            )
        return given.reindex(ids, fill_value=0.0).to_numpy()
    exposure = np.asarray(condition.instruments)[:, 0]
    if episode.distance is not None:
        exposure = -distances_of(episode, ids).to_numpy()
    edge = np.quantile(exposure, 1 - _EXPOSED)
    return given * (exposure > edge if edge < exposure.max() else exposure == edge)
