"""The choices that lead from a sample to an estimate: its weights, and its standard errors."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ...advice import option
from ...errors import InputError
from ...numerics.covariance import FEWEST_CLUSTERS
from ...numerics.least_squares import Box
from ..conley import neighbour_pairs, usable_cutoff
from .inference.basis import series_of
from .inference.diagnosis import Diagnosis, diagnose
from .inference.evidence import Evidence, Layout, Measures, measure
from .inference.neighbours import cluster_numbers
from .inference.paper import PaperWeights, check_targets
from .inference.variance import LEAST_KEPT
from .inference.weighting import GivenWeights, PooledWeights, Weighting, root_of_matrix
from .padding import padded_pairs, trimmed
from .pooled import Surface
from .results import Estimate
from .sample import Sample
from .steps import Steps

PROCEDURES = ("corrected", "paper")


class Procedure:
    """The arguments are those of `estimate`, and `sample` is not padded.

    Its `weighting` is a pytree for `Search` or `run_steps`, and `conclude` runs outside any trace.
    """

    def __init__(
        self,
        sample: Sample,
        name: str = "corrected",
        weighting: Any = "two-step",
        conley: float = 0.0,
        cluster: Any = None,
    ) -> None:
        if not isinstance(name, str) or name not in PROCEDURES:
            raise InputError(f"procedure is {name!r}, but must be 'corrected' or 'paper'.")
        if isinstance(weighting, str) and weighting not in ("identity", "two-step"):
            raise InputError(
                f"weighting is {weighting!r}, but must be 'identity' or 'two-step', or a matrix."
            )
        if cluster is None:
            self.layout = Layout(sample, usable_cutoff(sample.coordinates, conley))
        elif name == "paper":
            paper = option("procedure", "paper")
            raise InputError(f"The paper has no clusters. Leave out cluster or {paper}.")
        else:
            self.layout = _clustered(sample, cluster)
        kind, clusters = weighting if isinstance(weighting, str) else "given", self.layout.clusters
        self.steps, self.used = 2 if kind == "two-step" else 1, None
        self.pairs: Any = None
        self.settings = {"procedure": name, "weighting": kind, "conley": self.layout.cutoff}
        self.settings["clusters"] = 0 if clusters is None else int(clusters.max() + 1)
        if name == "paper":
            check_targets(sample.conditions)
            self.pairs = padded_pairs(neighbour_pairs(sample.coordinates, self.layout.cutoff))
        self.weighting: Weighting
        if kind == "two-step":
            is_paper = name == "paper"
            self.weighting = (
                PaperWeights(self.pairs) if is_paper else PooledWeights(self.layout.basis)
            )
        elif kind == "identity":
            self.weighting = GivenWeights(np.eye(len(sample.table)))
        else:
            self.weighting = GivenWeights(root := root_of_matrix(weighting, sample.table.index))
            self.used = np.linalg.qr(root[root.any(axis=1)].T)[0].T

    def conclude(self, surface: Surface, last: Steps, box: Box, **settings: Any) -> Estimate:
        """The estimate whose last step this was. The tables of `surface` hold within `box`."""
        last = jax.device_get(last)
        found = measure(surface, last, self.pairs, self.used)
        return self.conclude_all([(surface, last, found)], box, **settings)[0]

    def conclude_all(
        self, samples: Sequence[tuple[Surface, Steps, Measures]], box: Box, **settings: Any
    ) -> list[Estimate]:
        """The same for one or more samples of this design, which are measured already."""
        table, blocks = self.layout.sample.table, len(self.layout.sample.coordinates)
        batch = [Evidence(self.layout, *each, box, self.used) for each in samples]
        diagnoses = diagnose(batch) if self.pairs is None else [Diagnosis()] * len(batch)
        fits = []
        for (_, last, found), diagnosis, evidence in zip(samples, diagnoses, batch, strict=True):
            step, inference = trimmed(last, found.paper or evidence.inference, len(table))
            facts = (table, box, self.settings | settings, blocks, diagnosis, evidence)
            fits.append(Estimate.of(evidence.surface, step, inference, *facts))
        return fits


def _clustered(sample: Sample, cluster: Any) -> Layout:
    groups = [group for group, _ in series_of(sample.conditions)]
    if not groups:
        raise InputError("cluster applies to the blocks of episodes, but the study has none.")
    needed = np.isin(np.arange(len(sample.ids)), np.concatenate([group.rows for group in groups]))
    layout = Layout(sample, 0.0, numbers := cluster_numbers(cluster, sample.ids, needed))
    for series, group in enumerate(groups):
        row = sample.table.iloc[group.moment[0]]
        title = ", ".join(row[["episode", "side"]].dropna())
        if (count := len(np.unique(numbers[group.rows]))) < FEWEST_CLUSTERS:
            raise InputError(
                f"{title}: there are too few clusters, {count} where standard errors need at least "
                f"{FEWEST_CLUSTERS}. Use smaller clusters, or Conley's standard errors."
            )
        if layout.variance.kept[series] < LEAST_KEPT:
            raise InputError(
                f"{title}: there are too few clusters for its cells or instruments, most of which "
                "vary in one cluster alone. Use clusters that cut across them, or fewer of them."
            )
    return layout
