"""All that the tests of an estimate need of its data. Each part is made when first asked for."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ....advice import worded
from ....city.estimable import IN_LOGS, to_point
from ....city.params import Params
from ....errors import ConvergenceError, InputError
from ....numerics.arrays import as_float64, on_host, require_x64
from ....numerics.compiling.programs import program
from ....numerics.least_squares import Box
from ..conditions import Conditions, require_main_model
from ..pooled import Pooled, Surface, pool
from ..sample import Sample
from ..steps import Steps
from ..sums import QUICK, Period, sums_at
from .anderson_rubin import AndersonRubin
from .basis import Basis, residuals_at, residuals_of, target_covariance, targets_of
from .neighbours import Neighbours
from .paper import noise_at, paper_inference
from .robust_sets import Pieces, RobustSets
from .sandwich import Inference, Slopes, corrected_inference, linearise
from .variance import Noise, Test, Variance


class Layout:
    """What studies with the same blocks and instruments share, whatever their outcomes."""

    def __init__(self, sample: Sample, cutoff: float, clusters: np.ndarray | None = None) -> None:
        # The periods hold copies of the travel times, which an estimate must not keep alive.
        nothing: Any = None
        periods = tuple(dataclasses.replace(each, travel_time=nothing) for each in sample.periods)
        self.sample, self.cutoff, self.clusters = sample._replace(periods=periods), cutoff, clusters

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.sample.conditions)

    @cached_property
    def variance(self) -> Variance:
        if self.clusters is not None:
            neighbours = Neighbours.clustered(self.clusters)
        elif self.cutoff:
            neighbours = Neighbours.within(self.sample.coordinates, self.cutoff)
        else:
            return self.white
        return Variance(self.basis, self.sample.conditions, neighbours)

    @cached_property
    def white(self) -> Variance:
        conditions = self.sample.conditions
        return Variance(self.basis, conditions, Neighbours.none(conditions.observations))


class Measures(NamedTuple):
    """What a device works out at an estimate. The rest of its inference is small algebra."""

    pooled: Pooled
    residuals: Array
    moments: Array
    jacobian: Array
    paper: Inference | None


def measure(surface: Surface, last: Steps, pairs: Any, used: Any = None) -> Measures:
    """It runs under `vmap`. Only the paper's procedure has `pairs` of neighbours."""
    pooled, point, paper = pool(surface), last.minima.point, None
    if pairs is not None:
        if used is not None:
            used = np.pad(used, ((0, 0), (0, surface.conditions.size - used.shape[1])))
        paper = paper_inference(pooled, noise_at(surface, pairs, point), point, last.weights, used)
    moments, jacobian = linearise(pooled, point)
    return Measures(pooled, residuals_at(surface, point), moments, jacobian, paper)


class Evidence:
    """`last` is the last step of the search. The tables hold in `box`."""

    def __init__(
        self, layout: Layout, surface: Surface, last: Steps, found: Measures, box: Box, used: Any
    ) -> None:
        self.layout, self.surface, self.pooled, self.used = layout, surface, found.pooled, used
        self.size = size = layout.sample.conditions.size
        self.point, self.box = np.asarray(last.minima.point), on_host(box)
        self.weights = np.asarray(last.weights)[:, :size]
        self.targets = on_host(targets_of(surface.conditions))
        self.residuals = np.asarray(found.residuals)[: layout.sample.conditions.observations]
        self.linear = [np.asarray(each)[:size] for each in (found.moments, found.jacobian)]
        self._pieces: dict[float, dict[str, Pieces]] = {}

    @cached_property
    def noise(self) -> Noise:
        return Noise(
            self.layout.variance, self.residuals, target_covariance(self.targets, self.size)
        )

    @cached_property
    def slopes(self) -> Slopes:
        moments, jacobian = self.linear
        return Slopes.of(moments, jacobian, self.point, self.surface.free, self.used)

    @cached_property
    def inference(self) -> Inference:
        white = Noise(self.layout.white, self.residuals, self.noise.known)
        return corrected_inference(self.slopes, self.weights, self.noise, white, self.surface.free)

    @cached_property
    def covariance(self) -> np.ndarray:
        """In the coordinates of `point`."""
        scales = self.slopes.levels * self.inference.widening
        return self.inference.covariance / np.outer(scales, scales)

    @cached_property
    def anderson_rubin(self) -> AndersonRubin:
        return AndersonRubin(self.surface, self.pooled, self.noise, self.box)

    @cached_property
    def sets(self) -> RobustSets:
        return RobustSets(self.anderson_rubin, self.point, self.covariance)

    def pieces(self, level: float) -> dict[str, Pieces]:
        if level not in self._pieces:
            self._pieces[level] = self.sets.pieces(level)
        return self._pieces[level]

    def test_of_all(self, params: Params) -> Test:
        """On the exact moments and their variance at `params`. The estimate plays no part."""
        require_x64()
        params = Params.require_one(params.stated())
        require_main_model(params)
        sample = self.layout.sample
        periods = [
            dataclasses.replace(period, travel_time=as_float64(city.travel_time))
            for period, city in zip(sample.periods, sample.cities, strict=True)
        ]
        moments, residuals = jax.device_get(_exact(periods, sample.conditions, as_float64(params)))
        if not (np.isfinite(moments).all() and np.isfinite(residuals).all()):
            raise ConvergenceError(
                f"The moments have no value at nu = {params.nu:.6g}, so there is no test. Try "
                f"{worded(python='invert(city, params)', command='jaxarsw invert')}, which names "
                "the blocks at fault."
            )
        noise = Noise(self.layout.variance, residuals, self.noise.known)
        gaps = noise.standardising @ self.layout.basis.from_moments @ moments
        return noise.reference(noise.standardising).test(gaps @ gaps)

    def test_of_some(self, values: Mapping[str, float]) -> Test:
        """With the other free parameters wherever the test rejects least."""
        free = self.surface.free
        held, wanted = np.isin(free, list(values)), self.point.copy()
        wanted[held] = to_point(values, [name for name in free if name in values])
        for name, value, *ends in zip(free, wanted, *self.box, strict=True):
            if not ends[0] - 1e-9 <= value <= ends[1] + 1e-9:
                low, high = np.exp(ends) if name in IN_LOGS else ends
                raise InputError(
                    f"{name} was searched from {low:.4g} to {high:.4g} only. To test "
                    f"{values[name]:g}, pass a whole Params, or estimate from that start."
                )
        lowest = self.sets.lowest(held[None], np.clip(wanted, *self.box)[None])
        return self.anderson_rubin.reference.test(float(lowest[0]))


@program(quick=QUICK)
def _exact(
    periods: Sequence[Period], conditions: Conditions, params: Params
) -> tuple[Array, Array]:
    sums = sums_at(periods, params)
    return conditions.moments(sums, params), residuals_of(conditions, sums, params)
