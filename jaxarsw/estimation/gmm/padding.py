"""Round a study's sizes up, so that its periods and similar studies share their programs.

Added blocks are empty, added members of a sample have no weight, and added moments are zero.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from ...city.padding import Padding, rounded_up
from ...numerics.kernels.costs import Lazy
from .conditions import Blocks, Conditions, EpisodeCondition, FurtherMean
from .inference.sandwich import Inference
from .sample import Sample
from .search import Steps
from .sums import ObservedCity

# Up to so many blocks, it takes longer to compile for a smaller period than to compute in vain.
_ALIKE = 1024
# The fields that are by member. Added members repeat the last one's places, and have zeros.
_PLACES = ("rows", "before", "after", "workplaces", "district", "level")
_AMOUNTS = ("weight", "instruments", "share", "basis")


def padded(sample: Sample) -> Sample:
    periods, conditions = sample.periods, sample.conditions
    paddings = [Padding.of(period.travel_time) for period in periods]
    largest = max(padding.padded for padding in paddings)
    if largest <= _ALIKE and not any(isinstance(p.travel_time, Lazy) for p in periods):
        paddings = [Padding(padding.size, largest) for padding in paddings]
        thresholds = max(period.thresholds for period in periods)  # one period has any
        periods = tuple(dataclasses.replace(period, thresholds=thresholds) for period in periods)
    periods = tuple(map(_period, periods, paddings))
    observations = rounded_up(conditions.observations)
    groups = tuple(_group(group, observations) for group in conditions.groups)
    blocks = tuple(map(Blocks.of, periods))
    conditions = Conditions(groups, blocks, observations, rounded_up(conditions.size))
    return sample._replace(periods=periods, conditions=conditions)


def padded_pairs(pairs: np.ndarray) -> np.ndarray:
    """A pair that is out of range adds nothing to a covariance."""
    count = len(pairs)
    length = rounded_up(count) if count > 2**18 else 1 << (count - 1).bit_length()
    return np.pad(pairs, ((0, length - count if count else 0), (0, 0)), constant_values=2**31 - 1)


def trimmed(last: Steps, inference: Inference, size: int) -> tuple[Steps, Inference]:
    """With the first `size` moments alone."""
    last, inference = jax.device_get((last, inference))
    weights = last.weights[:, :size]
    in_use = np.sort(np.argsort(~weights.any(axis=1), kind="stable")[:size])
    return last._replace(weights=weights[in_use]), inference._replace(
        moments=inference.moments[:size], moment_errors=inference.moment_errors[:size]
    )


def _period(period: Any, padding: Padding) -> ObservedCity:
    vectors = padding.blocks(dataclasses.replace(period, travel_time=None))
    return dataclasses.replace(vectors, travel_time=padding.minutes(period.travel_time))


def _group(group: Any, length: int) -> Any:
    if isinstance(group, FurtherMean):  # the user's function sees the true sample
        return group

    def pad(path: Any, leaf: np.ndarray) -> np.ndarray:
        if (name := path[-1].name) not in (*_PLACES, *_AMOUNTS):
            return leaf
        added = [(0, length - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return np.pad(leaf, added, "edge") if name in _PLACES else np.pad(leaf, added)

    group = jax.tree.map_with_path(pad, group)
    if not isinstance(group, EpisodeCondition):
        return group
    added = (0, rounded_up(len(group.moment)) - len(group.moment))
    return dataclasses.replace(
        group,
        moment=np.pad(group.moment, added, "edge"),
        instruments=np.pad(group.instruments, ((0, 0), added)),
    )
