"""Which pairs and covariates a sector's gravity regression can use, and why not the others."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..display import counted
from ..errors import InputError, first_few, notice
from ..inputs.labels import Names
from ..numerics.pair_regression import separated_by_effects, separated_by_regressors
from ..numerics.regression import in_singletons, without_variation

_CAUSES = {
    "pairs_without_flow": "with an empty cell for trade. If that means none, write 0",
    "pairs_without_covariates": "with trade but no value of {lacking}",
    "zeros_without_covariates": (
        "with no trade and no value of {lacking}. Poisson is biased without its zeros, so give "
        "each a row with a trade of 0 and its covariates"
    ),
    "zero_pairs": "with no trade, which least squares on logs cannot use. Poisson keeps them",
    "separated_pairs": (
        "whose zero trade the covariates and the countries' effects predict perfectly "
        "(separation). This does not bias the other estimates"
    ),
    "singleton_pairs": "that an exporter's or importer's effect fits by itself",
}


class Sample(NamedTuple):
    """Masks are by exporter and importer."""

    used: np.ndarray  # with the singletons, which set their countries' effects
    left_out: dict[str, np.ndarray]  # by cause
    constant: list[str]  # covariates that are the same for all pairs
    lost: list[str]  # covariates whose variation went with the pairs that are left out


def sample_of(
    flows: np.ndarray,
    covariates: Mapping[str, np.ndarray],
    blank: np.ndarray,
    poisson: bool,
    countries: Names,
) -> Sample:
    """`blank` marks the zeros that stand for unknown trade."""
    design, names = np.stack(list(covariates.values()), axis=-1), np.array(list(covariates))
    foreign = ~np.eye(len(flows), dtype=bool)
    stated, trades, complete = foreign & ~blank, flows > 0, np.isfinite(design).all(axis=-1)
    known = stated & complete
    if not (known & trades).any():
        raise InputError("No pair has both trade and all covariates.")
    _require_linked(known & trades, countries)
    separated, alone = np.zeros((2, *flows.shape), bool)
    if poisson:
        separated[known] = separated_by_effects(trades[known], np.argwhere(known))
        rest = known & ~separated
        separated[rest] = separated_by_regressors(trades[rest], design[rest], np.argwhere(rest))
    used = known & ~separated if poisson else known & trades
    alone[used] = in_singletons(np.argwhere(used))
    left_out = {
        "pairs_without_flow": foreign & blank,
        "pairs_without_covariates": stated & trades & ~complete,
        "zeros_without_covariates": stated & ~trades & ~complete & poisson,
        "zero_pairs": stated & ~trades & (not poisson),
        "separated_pairs": separated,
        "singleton_pairs": alone,
    }
    constant = np.ptp(design[known], axis=0) == 0
    lost = np.zeros_like(constant)
    if (rest := used & ~alone).any() and (rest != known).any():
        # One that has no variation in the whole table either is a mistake, which `regress` names.
        lost = without_variation(design[rest], np.argwhere(rest))
        lost &= ~without_variation(design[known], np.argwhere(known))
    if (constant | lost).all() and lost.any():
        raise InputError(
            f"No covariate can be estimated: {first_few(names[lost])} varies only among pairs "
            "that must be left out, such as those whose zero trade it predicts. Add another."
        )
    return Sample(used, left_out, list(names[constant & ~constant.all()]), list(names[lost]))


def _require_linked(trades: np.ndarray, countries: Sequence[str]) -> None:
    """Effects of two importers can be compared only through a chain of shared suppliers."""
    buyers = trades.any(axis=0)
    links = trades[:, buyers].astype(float)
    count, labels = connected_components(links.T @ links > 0)
    if count > 1:
        apart = np.array(countries)[buyers][labels != np.bincount(labels).argmax()]
        raise InputError(
            f"No chain of suppliers links {first_few(apart)} to the other countries, so their "
            "effects cannot be compared. Estimate each group by itself."
        )


def report_dropped(
    samples: Mapping[int, Sample], covariates: Mapping[str, np.ndarray], axes: Sequence[Names]
) -> dict[str, int]:
    """Give one notice for each cause, over all sectors, and return the counts."""
    sectors, countries, _ = axes
    counts = {}

    def within(names: Sequence[str]) -> str:
        return f" in sector {first_few(names)}" if len(sectors) > 1 else ""

    for cause, words in _CAUSES.items():
        hit = {at: s.left_out[cause] for at, s in samples.items() if s.left_out[cause].any()}
        counts[cause] = sum(int(mask.sum()) for mask in hit.values())
        if hit:
            lacking = [
                name
                for name, x in covariates.items()
                if not all(np.isfinite(x[at][mask]).all() for at, mask in hit.items())
            ]
            exporter, importer = np.argwhere(hit[min(hit)])[0]
            notice(
                f"Gravity leaves out {counted(counts[cause], 'pair')} "
                f"{words.format(lacking=' or '.join(lacking))}. The first is {countries[exporter]} "
                f"to {countries[importer]}{within([sectors[min(hit)]])}."
            )
    for name in covariates:
        if where := [sectors[at] for at, s in samples.items() if name in s.constant]:
            notice(f"{name} is the same for all pairs{within(where)}, and is left out.")
        if where := [sectors[at] for at, s in samples.items() if name in s.lost]:
            notice(
                f"{name} is dropped{within(where)}, and has no estimate. Only pairs that are left "
                "out, such as zeros that it predicts, tell it apart from the other covariates and "
                "the countries' effects. Those take up any effect that it has on other pairs."
            )
    return counts | {"covariates": sum(len(s.constant + s.lost) for s in samples.values())}
