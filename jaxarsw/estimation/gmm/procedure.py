"""The choices that lead from a sample to an estimate: its weights, and its standard errors."""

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
from .inference.evidence import Evidence, Layout
from .inference.neighbours import cluster_numbers
from .inference.paper import PaperWeights, check_targets, noise_at, paper_inference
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
        self.steps, self.pairs, self.used = 2 if kind == "two-step" else 1, None, None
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
        sample, last = self.layout.sample, jax.device_get(last)
        point, size = last.minima.point, len(sample.table)
        evidence = Evidence(self.layout, surface, point, last.weights, box, self.used)
        if self.pairs is None:
            inference, diagnosis = evidence.inference, diagnose(evidence)
        else:
            added = ((0, 0), (0, surface.conditions.size - size))
            used = None if self.used is None else np.pad(self.used, added)
            noise = noise_at(surface, self.pairs, point)
            inference = paper_inference(evidence.pooled, noise, point, last.weights, used)
            diagnosis = Diagnosis()
        last, inference = trimmed(last, inference, size)
        facts = (self.settings | settings, len(sample.coordinates), diagnosis, evidence)
        return Estimate.of(surface, last, inference, sample.table, box, *facts)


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
