"""Reasons to doubt an estimate's standard errors, as flags on parameters and as remarks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ....advice import option, worded
from ....city.estimable import IN_LOGS
from ....city.params import Params
from ....errors import first_few
from ...conley import matrix_roots
from ..conditions import SPILLOVERS, EpisodeCondition
from .anderson_rubin import with_rivals
from .correlogram import Correlogram, correlograms
from .evidence import Evidence
from .sandwich import Inference
from .variance import series_of, target_covariance

_MANY_CLUSTERS = 20
_ORDINARY = 2.5  # standard errors
# An assumed error matters if so many times as much would double a spillover's variance.
_PLAUSIBLE = 5.0
_REJECTED = 0.01  # at the usual 5%, one sound estimate in twenty would be refused


class Diagnosis(NamedTuple):
    """Plain values, so that they can be saved."""

    rivalled: tuple[str, ...] = ()  # parameters whose robust and usual intervals disagree
    overfitted: tuple[str, ...] = ()  # sides whose many instruments may bias the estimates
    crowded: tuple[str, ...] = ()  # sides with too few blocks for their instruments
    correlogram: Correlogram = Correlogram()
    assumed: tuple[str, ...] = ()  # targets that were given no standard error
    remarks: tuple[str, ...] = ()


def diagnose(batch: Sequence[Evidence]) -> list[Diagnosis]:
    """Of samples that share a layout."""
    layout = batch[0].layout
    groups = [group for group, _ in series_of(layout.sample.conditions)]
    sides = {at: g.side for at, g in enumerate(groups) if isinstance(g, EpisodeCondition)}
    found = correlograms(
        np.stack([_without_misfit(evidence, sides)[:, list(sides)] for evidence in batch]),
        list(sides.values()),
        layout.sample.coordinates,
        layout.variance.neighbours,
    )
    return [_diagnosis(*each, sides) for each in zip(batch, found, strict=True)]


def _diagnosis(evidence: Evidence, found: Correlogram, sides: dict[int, str]) -> Diagnosis:
    layout, has_series = evidence.layout, evidence.residuals.size > 0
    errors = np.sqrt(evidence.covariance.diagonal())
    rivalled = with_rivals(evidence.anderson_rubin, evidence.point, errors) if has_series else []
    crowded = {side: None for at, side in sides.items() if not layout.basis.is_centred[at]}
    assumed = tuple(group.name for group in evidence.targets if not group.stated)
    overfitted = tuple(side for side in SPILLOVERS if _possible_bias(evidence, sides, side) > 1)
    remarks = (
        _of_instruments(overfitted),
        _of_correlation(found, evidence),
        _of_targets(assumed, evidence),
        _of_clusters(evidence),
    )
    said = tuple(filter(None, remarks))
    return Diagnosis(tuple(rivalled), overfitted, tuple(crowded), found, assumed, said)


def _possible_bias(evidence: Evidence, sides: dict[int, str], side: str) -> float:
    """In a side's strength, and in standard errors (after Nagar 1959).

    A shock to some blocks' fundamentals raises the density around them up to about epsilon times
    as much. Each spare moment picks up some of that, which looks like a spillover.
    """
    free, (strength, decay) = evidence.surface.free, SPILLOVERS[side]
    if strength not in free or evidence.slopes.flat[free.index(strength)]:
        return 0.0
    count = evidence.layout.basis.series[:, [k for k, own in sides.items() if own == side]].sum()
    epsilon = evidence.surface.fixed.epsilon
    if "epsilon" in free:
        epsilon = math.exp(evidence.point[free.index("epsilon")])
    variance = evidence.covariance.diagonal()[free.index(strength)]
    return float(epsilon * (count - 1 - (decay in free)) * math.sqrt(variance))


def _of_instruments(sides: tuple[str, ...]) -> str:
    if not sides:
        return ""
    return (
        f"The {' and '.join(sides)} instruments are so many and so weak that the estimates may fit "
        "local shocks, and be biased. Use fewer that follow the event more closely."
    )


def _without_misfit(evidence: Evidence, sides: dict[int, str]) -> np.ndarray:
    """The residuals, less what an ordinary error in a side's two estimates would explain.

    Such an error adds a smooth pattern, which would pass for correlation between neighbours.
    """
    residuals, covariance = evidence.residuals.copy(), evidence.covariance
    for side, pair in SPILLOVERS.items():
        series = [at for at, own in sides.items() if own == side]
        own = np.isin(evidence.surface.free, pair) & np.isfinite(covariance.diagonal())
        if not series or not own.any():
            continue
        moves = matrix_roots(covariance[np.ix_(own, own)])[0].T @ np.eye(len(own))[own]
        slopes = evidence.anderson_rubin.residual_slopes(evidence.point, moves)
        stacked = np.vstack([slopes[at] for at in series])
        errors = np.linalg.lstsq(stacked, residuals[:, series].T.ravel(), rcond=None)[0]
        errors /= max(1.0, float(np.linalg.norm(errors)) / _ORDINARY)
        residuals[:, series] -= (stacked @ errors).reshape(len(series), -1).T
    return residuals


def _of_correlation(found: Correlogram, evidence: Evidence) -> str:
    if not found.correlated:
        return ""
    layout = evidence.layout
    where = "between neighbours" if layout.clusters is None else "across clusters"
    if layout.cutoff:
        where = f"beyond what the cutoff of {layout.cutoff:g} m allows for"
    fix = "No cutoff would cure it in so small a city: add controls or fixed effects"
    if found.suggested_cutoff:
        fix = f"Try {'' if layout.clusters is None else 'larger clusters, or '}"
        fix += option("conley", round(found.suggested_cutoff))
    picture = worded(python='plot("correlogram")', command="correlogram.png")
    return (
        f"The {' and '.join(found.correlated)} residuals are correlated {where}, so standard "
        f"errors and p-values may be too small. {fix}, and see {picture}."
    )


def _of_targets(assumed: tuple[str, ...], evidence: Evidence) -> str:
    guessed = target_covariance([g for g in evidence.targets if not g.stated], evidence.size)
    response = evidence.slopes.response(evidence.weights)
    added = _PLAUSIBLE**2 * np.sum(response @ guessed * response, axis=1)
    is_spillover = np.isin(evidence.surface.free, list(SPILLOVERS.values()))
    judged = is_spillover if is_spillover.any() else ~is_spillover
    names = np.array(evidence.surface.free)[judged & (added > evidence.covariance.diagonal())]
    if not len(names):
        return ""
    return (
        f"No standard error was given for {first_few(assumed)}, so 1% is assumed. That matters for "
        f"the precision of {first_few(names)}: give the targets standard_errors or a survey_size."
    )


def _of_clusters(evidence: Evidence) -> str:
    clusters = evidence.layout.clusters
    count = 0 if clusters is None else clusters.max() + 1
    moments = evidence.layout.basis.series.sum()
    if not 0 < count < max(_MANY_CLUSTERS, moments):
        return ""
    return (
        f"There are only {count} clusters, for {moments:.0f} moments of the episodes. Standard "
        "errors and tests are corrected for that, but are rough. More clusters would be safer."
    )


def identification(
    params: Params, errors: dict[str, float], covariance: pd.DataFrame, flags: dict[str, str]
) -> pd.DataFrame:
    spread = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        correlation = (covariance / np.outer(spread, spread)).mask(np.eye(len(spread)) > 0)
    rows = {}
    for name in covariance.index:
        value, others = abs(getattr(params, name)), correlation[name].dropna()
        twin = others.abs().idxmax() if len(others) else None
        rows[name] = {
            "relative_error": errors[name] / value if value else math.inf,
            "closest": twin,
            "correlation": others.get(twin, math.nan),
            "flag": flags.get(name, ""),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def flags_of(
    params: Params,
    free: tuple[str, ...],
    errors: dict[str, float],
    inference: Inference,
    on_bound: ArrayLike,
    diagnosis: Diagnosis,
    procedure: str,
    j_p_value: float,
) -> dict[str, str]:
    """For every free parameter, and empty where nothing is doubtful."""
    found: dict[str, list[str]] = {}
    covariance = np.asarray(inference.covariance)
    with np.errstate(all="ignore"):
        spread = np.sqrt(covariance.diagonal())
        likeness = np.nan_to_num(np.abs(covariance / np.outer(spread, spread)))
    np.fill_diagonal(likeness, 0)
    strengths = {decay: strength for strength, decay in SPILLOVERS.values()}
    sides = {name: side for side, pair in SPILLOVERS.items() for name in pair}
    for index, name in enumerate(free):
        flags = found[name] = ["on a bound"] * bool(np.asarray(on_bound)[index])
        strength = strengths.get(name)
        if np.asarray(inference.flat)[index]:
            flags.append("not identified: the objective is flat")
        elif name in diagnosis.rivalled:
            flags.append("weakly identified: its robust interval disagrees")
        elif strength and abs(getattr(params, strength)) < 2 * errors.get(strength, 0):
            flags.append(f"weakly identified: {strength} may be zero")
        elif name in IN_LOGS and errors[name] > abs(getattr(params, name)) / 2:
            flags.append("weakly identified: its standard error is over half its size")
        elif likeness[index].max() > 0.995:
            twin = free[likeness[index].argmax()]
            flags.append(f"weakly identified: hard to tell from {twin}")
        elif sides.get(name) in diagnosis.overfitted:
            flags.append("weakly identified: many weak instruments may bias it")
        if flags and strength in found and not found[strength] and procedure != "paper":
            found[strength].append(f"weakly identified: it depends on {name}")
    for name, flags in found.items():
        if sides.get(name) in diagnosis.correlogram.correlated:
            flags.append("less precise than it seems: residuals are correlated")
        if sides.get(name) in diagnosis.crowded:
            flags.append("unreliable: too few blocks for so many moments")
        if name in sides and j_p_value < _REJECTED:
            flags.append("unreliable: Hansen's J rejects the moments")
    return {name: ", and ".join(flags) for name, flags in found.items()}
