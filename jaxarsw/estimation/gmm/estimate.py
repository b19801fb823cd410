"""Estimate by GMM: choose the weights, search, and conclude with standard errors."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Literal

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...advice import option
from ...city.estimable import bounding_box, starting_points
from ...city.params import FITTED, Params
from ...errors import InputError, notice
from ...inputs.limits import MOST_STARTS, whole_number
from ...numerics.arrays import as_float64
from ...numerics.least_squares import OPTIMISERS, Box
from ...numerics.regression import FEWEST_CLUSTERS
from ..conley import CUTOFF, neighbour_pairs, usable_cutoff
from .conditions import require_main_model
from .episodes import Episode
from .inference.diagnosis import Diagnosis, diagnose
from .inference.evidence import Evidence, Measures, StudyLayout, measure
from .inference.paper import PaperWeights, check_targets, padded_pairs
from .inference.sandwich import Inference
from .inference.variance import LEAST_KEPT, cluster_numbers, series_of
from .inference.weighting import GivenWeights, PooledWeights, Weighting, root_of_matrix
from .pooled import Surface
from .results import Estimate, Workings
from .sample import Sample, build_sample, free_names
from .search import Method, Search, Steps
from .targets import Targets

_search: ContextVar[Callable[..., Search]] = ContextVar("search", default=Search)
PROCEDURES = ("corrected", "paper")


def estimate(
    episodes: Sequence[Episode],
    targets: Targets | None = None,
    start: Params | Sequence[Params] | None = None,
    free: Sequence[str] | None = None,
    own_block: bool = False,
    weighting: Literal["two-step", "identity"] | ArrayLike = "two-step",
    *,
    bounds: Mapping[str, Sequence[float]] | None = None,
    optimiser: Literal["optimistix", "optax", "jaxopt"] = "optimistix",
    conley: float = CUTOFF,
    max_steps: int = 500,
    progress: Callable[[str], None] | None = None,
    cluster: pd.Series | None = None,
    procedure: Literal["corrected", "paper"] = "corrected",
) -> Estimate:
    """Estimate the city model's parameters by the generalised method of moments (GMM).

    The moments say that changes in fundamentals are unrelated to the episodes' instruments, such
    as the distance from an event, and that the model matches any `targets`.

    Args:
        episodes: The changes that identify spillovers. It may be empty if there are `targets`.
        targets: Facts about commuting and wages, which identify nu and epsilon.
        start: Where the search begins, or several such places. The first also gives the parameters
            that are not `free`. The default is `Params.borrowed()`.
        free: Some of "nu", "epsilon", "lambda_", "delta", "eta" and "rho". The default is all that
            have moments of their own.
        own_block: Whether a block's own density counts in its spillovers.
        weighting: "two-step" for weights from the residuals of a first step, or "identity" for one
            step. Or the matrix W of one step, in the order of `Moments.labels` or labelled so.
        bounds: The lowest and highest value of any free parameter, by name.
        optimiser: "optimistix" (Levenberg-Marquardt), "optax" (L-BFGS) or "jaxopt" (L-BFGS-B).
        conley: The distance in metres within which residuals may be correlated. 0 gives White's
            standard errors.
        max_steps: The most steps that one run of the optimiser may take.
        progress: Called with a line of text at each stage of the work.
        cluster: Each block's cluster, by id. Residuals may then be correlated within a cluster,
            and `conley` is not used.
        procedure: "corrected" for weights, standard errors and tests that hold in samples of
            ordinary size, or "paper" for those of the supplement's section A.5.3.

    Returns:
        The estimate, with its standard errors and tests. A doubtful parameter is flagged and draws
        a `DataNotice`, and solvers then refuse its `params` until they are `confirmed()`.

    Raises:
        InputError: If an argument cannot be used, or there are fewer moments than free parameters.
        ConvergenceError: If the optimiser, or the inversion of a city, does not converge.

    Examples:
        >>> import jaxarsw as arsw
        >>> targets = arsw.Targets(arsw.synthetic_city(40), short_commute_share=0.6, threshold=5)
        >>> fit = arsw.estimate([], targets, conley=0)
        >>> fit.free
        ('nu',)
    """
    starts = checked_starts(start)
    given, starts = starts[0], [each.stated() for each in starts]  # origins would compile anew
    require_main_model(starts[0])
    check_optimiser(optimiser, max_steps)
    plain = build_sample(episodes, targets, own_block, starts[0])
    names = free_names(free, plain.conditions)
    given = given.marked(FITTED, *names)
    Params.require_one(given)  # a flagged value must not be held
    box = bounding_box(bounds, names, starts)
    chosen, sample = Procedure(plain, procedure, weighting, conley, cluster), plain.padded()
    points = starting_points(starts, names, box)
    method = Method(chosen.steps, optimiser, int(max_steps))
    surface = Surface(sample.conditions, (), as_float64(starts[0]), names)

    say = progress or (lambda _: None)
    search = _search.get()(sample, surface, chosen.weighting, points, box, method, say)
    last = search.run()
    fit = chosen.conclude(
        search.surface,
        last,
        search.window,
        optimiser=optimiser,
        own_block=bool(own_block),
        optimiser_steps=search.optimiser_steps,
        exact_evaluations=search.exact_evaluations,
    )
    fit = fit.with_origins(given.origins)
    for warning in fit.warnings:
        notice(warning)
    return fit


def check_optimiser(optimiser: str, max_steps: int) -> None:
    if not isinstance(optimiser, str) or optimiser not in OPTIMISERS:
        known = " or ".join(map(repr, OPTIMISERS))
        raise InputError(f"optimiser is {optimiser!r}, but must be {known}.")
    whole_number("max_steps", max_steps, 1)


def check_procedure(name: str) -> None:
    if not isinstance(name, str) or name not in PROCEDURES:
        raise InputError(f"procedure is {name!r}, but must be 'corrected' or 'paper'.")


def checked_starts(start: Params | Sequence[Params] | None) -> list[Params]:
    start = Params.borrowed() if start is None else start
    starts = [start] if isinstance(start, Params) else list(start)
    if not starts or not all(isinstance(one, Params) for one in starts):
        raise InputError("start must be a Params, or a list of them.")
    whole_number("The number of starts", len(starts), 1, MOST_STARTS)
    return starts


@contextlib.contextmanager
def searching_by(search: Callable[..., Search]) -> Iterator[None]:
    """A Monte Carlo runs `estimate` itself, with a search that shares work between calls."""
    token = _search.set(search)
    try:
        yield
    finally:
        _search.reset(token)


class Procedure:
    """The arguments are those of `estimate`, and `sample` is not padded.

    Its `weighting` is a pytree for `Search` or `run_steps`, and `conclude` runs outside any trace.
    """

    def __init__(
        self,
        sample: Sample,
        name: str = "corrected",
        weighting: str | ArrayLike = "two-step",
        conley: float = 0.0,
        cluster: pd.Series | None = None,
    ) -> None:
        check_procedure(name)
        if isinstance(weighting, str) and weighting not in ("identity", "two-step"):
            raise InputError(
                f"weighting is {weighting!r}, but must be 'identity' or 'two-step', or a matrix."
            )
        if cluster is None:
            self.layout = StudyLayout(sample, usable_cutoff(sample.coordinates, conley))
        elif name == "paper":
            paper = option("procedure", "paper")
            raise InputError(f"The paper has no clusters. Leave out cluster or {paper}.")
        else:
            self.layout = _clustered(sample, cluster)
        kind, clusters = weighting if isinstance(weighting, str) else "given", self.layout.clusters
        self.steps, self.used = 2 if kind == "two-step" else 1, None
        self.pairs: np.ndarray | None = None
        self.settings: dict[str, str | float] = {
            "procedure": name,
            "weighting": kind,
            "conley": self.layout.cutoff,
        }
        self.settings["clusters"] = 0 if clusters is None else int(clusters.max() + 1)
        if name == "paper":
            check_targets(sample.conditions)
            self.pairs = padded_pairs(neighbour_pairs(sample.coordinates, self.layout.cutoff))
        self.weighting: Weighting
        if kind == "two-step" and self.pairs is not None:
            self.weighting = PaperWeights(self.pairs)
        elif kind == "two-step":
            self.weighting = PooledWeights(self.layout.basis)
        elif kind == "identity":
            self.weighting = GivenWeights(np.eye(len(sample.table)))
        else:
            root = root_of_matrix(weighting, sample.table.index)
            self.weighting = GivenWeights(root)
            self.used = np.linalg.qr(root[root.any(axis=1)].T)[0].T

    def conclude(
        self, surface: Surface, last: Steps, box: Box, **settings: str | float
    ) -> Estimate:
        """The estimate whose last step this was. The tables of `surface` hold within `box`."""
        last = jax.device_get(last)
        found = measure(surface, last, self.pairs, self.used)
        return self.conclude_all([(surface, last, found)], box, **settings)[0]

    def conclude_all(
        self, samples: Sequence[tuple[Surface, Steps, Measures]], box: Box, **settings: str | float
    ) -> list[Estimate]:
        """The same for one or more samples of this design, which are measured already."""
        table = self.layout.sample.table
        batch = [Evidence(self.layout, *each, box, self.used) for each in samples]
        diagnoses = diagnose(batch) if self.pairs is None else [Diagnosis()] * len(batch)
        fits = []
        for (_, last, found), diagnosis, evidence in zip(samples, diagnoses, batch, strict=True):
            step, inference = _trimmed(last, found.paper or evidence.inference, len(table))
            workings = Workings(
                inference=inference,
                surface=found.pooled,
                step=step,
                box=box,
                observations=len(self.layout.sample.ids),
                moments=tuple(table.itertuples(name=None)),
                settings=tuple((self.settings | settings).items()),
                diagnosis=diagnosis,
                evidence=evidence,
            )
            values = evidence.surface.params(step.minima.point).to_dict()
            params = Params(**values)  # type: ignore[arg-type]
            converged, objective = bool(step.minima.converged), float(step.minima.value)
            fits.append(Estimate(params, found.pooled.free, converged, objective, workings))
        return fits


def _trimmed(last: Steps, inference: Inference, size: int) -> tuple[Steps, Inference]:
    """With the first `size` moments alone. The others are padding."""
    last, inference = jax.device_get((last, inference))
    weights = last.weights[:, :size]
    in_use = np.sort(np.argsort(~weights.any(axis=1), kind="stable")[:size])
    return last._replace(weights=weights[in_use]), inference._replace(
        moments=inference.moments[:size], moment_errors=inference.moment_errors[:size]
    )


def _clustered(sample: Sample, cluster: pd.Series | None) -> StudyLayout:
    groups = [group for group, _ in series_of(sample.conditions)]
    if not groups:
        raise InputError("cluster applies to the blocks of episodes, but the study has none.")
    needed = np.isin(np.arange(len(sample.ids)), np.concatenate([group.rows for group in groups]))
    numbers = cluster_numbers(cluster, sample.ids, needed)
    layout = StudyLayout(sample, 0.0, numbers)
    for series, group in enumerate(groups):
        row = sample.table.iloc[group.moment[0]]
        title = ", ".join(row[["episode", "side"]].dropna())
        count = len(np.unique(numbers[group.rows]))
        if count < FEWEST_CLUSTERS:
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
