"""Conditions on wages that are known by district, as the Berlin paper's are."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ....city.params import Params
from ....errors import InputError, first_few, notice
from ....inputs.names import near_miss
from ....numerics.arrays import Vector
from ..conditions import Blocks, TargetCondition
from ..sums import Sums
from .instruments import text_ids
from .targets import Targets


class _ByDistrict(TargetCondition):
    district: Any  # of each workplace
    members: Any  # the number of workplaces in each district

    def log_means(
        self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params
    ) -> tuple[Vector, Vector, Vector]:
        """Districts' relative log mean wages; each workplace's share of their jobs, and of pay."""
        jobs = self.weight * blocks[self.period].workers[self.workplaces]
        pay = jobs * jnp.exp(
            sums[self.period].commuting.log_omega[self.workplaces] / params.epsilon
        )
        all_jobs, all_pay = (
            jax.ops.segment_sum(each, self.district, len(self.members)) for each in (jobs, pay)
        )
        logs = jnp.log(all_pay / all_jobs)
        return logs - logs.mean(), jobs / all_jobs[self.district], pay / all_pay[self.district]


class DistrictVariance(_ByDistrict):
    """The model meets the variance of the districts' log mean wages."""

    def terms(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Array:
        logs, jobs, _ = self.log_means(blocks, sums, params)
        return (jobs * (logs**2 - self.target)[self.district] / len(logs))[:, None]


class DistrictWages(_ByDistrict):
    """The model meets each district's log mean wage, less the mean of those logs."""

    @property
    def independent(self) -> int:
        return self.size - 1

    @property
    def scale(self) -> Any:
        return np.ones(len(self.moment))

    def values(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Vector:
        return self.log_means(blocks, sums, params)[0] - self.target

    def terms(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Array:
        logs, jobs, pay = self.log_means(blocks, sums, params)
        own = pay - jobs + jobs * (logs - self.target)[self.district]
        terms = own[:, None] * jax.nn.one_hot(self.district, len(logs))
        return terms - terms.mean(axis=1, keepdims=True)


def workplaces_by_district(targets: Targets) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the workplaces that count, and the number of each one's district."""
    assert targets.districts is not None
    ids, workplaces = text_ids(targets.city), np.flatnonzero(targets.city.workers)
    own = targets.districts.reindex(ids[workplaces])
    if own.isna().all():
        raise InputError(
            f"districts names no block with workers. Its ids look like "
            f"{first_few(targets.districts.index, 2)}, and the city's {first_few(ids, 2)}."
        )
    if own.isna().any():
        lacking = own.index[own.isna()]
        hint = near_miss(targets.districts.index.difference(ids), lacking)
        notice(f"Block {first_few(lacking)} has no district: its wage is not used.{hint}")
    names = found = pd.Index(own.dropna().unique())
    if targets.district_wages is not None:
        names = targets.district_wages.index
        if len(unknown := names.difference(found, sort=False)):
            raise InputError(
                f"district_wages names {first_few(unknown)}, but no block with workers lies there. "
                f"The districts are {first_few(found)}.{near_miss(unknown, found)}"
            )
        if len(unpaid := found.difference(names, sort=False)):
            notice(f"District {first_few(unpaid)} is not in district_wages, and is left out.")
    if len(names) < 2:
        raise InputError(f"Wages by district need two districts, but there is only {names[0]}.")
    district = names.get_indexer(own)
    return workplaces[district >= 0], district[district >= 0]
