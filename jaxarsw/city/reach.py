"""Whether a city's residents can fill its jobs, told without solving for wages."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from ..errors import complain, notice
from ..numerics.kernels.components import connected_parts
from .checks import block_names
from .wages import REACH

MAX_FLOW_PAIRS = 2_000_000

_UNITS = 2**30  # people in all, for a maximum flow in 32-bit integers


def check_reach(
    ids: Sequence[str], workers: np.ndarray, residents: np.ndarray, minutes: np.ndarray, nu: float
) -> None:
    """Complain of what would stop the inversion, and give notice of what it would repair."""
    names, count, limit = tuple(ids), len(ids), REACH / nu
    homes, jobs = residents > 0, workers > 0
    hubs = jnp.asarray(residents.argmax()), jnp.asarray(workers.argmax())
    ends = jnp.asarray(homes), jnp.asarray(jobs)
    parts = connected_parts(jnp.asarray(minutes), jnp.asarray(limit), *ends, hubs)
    home, work = map(np.asarray, parts)
    homes, living = homes & (home < count), np.bincount(home, residents, count + 1)
    jobs, working = jobs & (living[work] > 0), np.bincount(work, workers, count + 1)
    for stranded, problem in (
        ((residents > 0) & ~homes, "its residents can reach no job"),
        ((workers > 0) & ~jobs, "no resident can reach its jobs"),
    ):
        if stranded.any():
            complain(
                f"Block {block_names(names, stranded)} is stranded: {problem}. "
                "Add the missing travel times, or drop the block."
            )
    if not jobs.any():
        return
    factors = living[work[jobs]] / working[work[jobs]]
    labels, sizes = np.unique(work[jobs], return_counts=True)
    if len(labels) > 1:
        notice(
            f"Nobody can commute between {len(labels):,} islands of the city; block "
            f"{block_names(names, jobs & (work != labels[sizes.argmax()]))} lies outside the "
            "largest. Each is solved by itself, with its workers rescaled to its residents "
            f"(factors {factors.min():.6g} to {factors.max():.6g})."
        )
    factor = residents.sum() / workers.sum()
    if abs(factor - 1) > 1e-9:
        how = f"by {factor:.6g}" if len(labels) == 1 else "within each island"
        notice(
            f"Workers total {workers.sum():,.10g} and residents {residents.sum():,.10g}: "
            f"workers are rescaled {how}."
        )
    linked, wanted = (minutes < limit)[np.ix_(homes, jobs)], workers[jobs] * factors
    short = _unfilled(linked, residents[homes], wanted)
    if short.any():
        within = residents[homes][linked[:, short].any(axis=1)].sum()
        complain(
            f"Block {block_names(names, np.flatnonzero(jobs)[short])}: {wanted[short].sum():,.6g} "
            f"jobs, after rescaling, are within reach of only {within:,.6g} residents. "
            "Check their travel times."
        )


def _unfilled(linked: np.ndarray, residents: np.ndarray, jobs: np.ndarray) -> np.ndarray:
    """Workplaces that have more jobs than residents within reach, alone or taken together."""
    from scipy.sparse import block_array, csgraph, csr_array

    within = np.einsum("i,ij->j", residents, linked)
    alone = jobs > within * (1 + 1e-9)
    if alone.any() or linked.all() or np.count_nonzero(linked) > MAX_FLOW_PAIRS:
        return alone
    # From a source to workplaces, homes and a sink. Rounding can only make jobs easier to fill.
    scale, corner = _UNITS / residents.sum(), csr_array((1, 1))
    layers = [np.floor(jobs * scale)[None], linked.T, np.ceil(residents * scale)[:, None]]
    offered, routes, housed = (csr_array(layer).astype(np.int32) for layer in layers)
    graph = block_array(
        [
            [corner, offered, None, None],
            [None, None, routes * _UNITS, None],
            [None, None, None, housed],
            [None, None, None, corner],
        ],
        format="csr",
        dtype=np.int32,
    )
    spare = graph - csgraph.maximum_flow(graph, 0, graph.shape[0] - 1).flow
    cut = csgraph.breadth_first_order(spare > 0, 0, return_predecessors=False)
    return np.isin(1 + np.arange(len(jobs)), cut)
