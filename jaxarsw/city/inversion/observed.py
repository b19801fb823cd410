"""Check observed wages and commuters, and put them in the order of a city's blocks."""

import sys
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...advice import option
from ...errors import InputError, first_few, notice
from ...inputs.labels import holds_ids, positions
from ...inputs.names import find_names, repeated_names
from ...numerics.arrays import Numeric, Scalar, Vector, is_traced, times
from ..checks import Ids, as_array, block_names, check_shape, check_sign, pair_name
from ..commuting import PairFactors
from ..data import City
from ..pairs import Pairs
from ..plausible import NO_STAYERS, lacks_stayers

# Products with a list of pairs are quicker than with a whole matrix only if few pairs are listed.
_FEW_PAIRS = 0.1
_ENDS = (("from_id", "to_id"), ("home_id", "work_id"), ("home", "work"), ("home", "workplace"))
# Flows are thin if pairs without commuters hold this share of the fitted ones.
_THIN = 0.05
_NEARLY_ALL_OBSERVED = 0.95


def by_block(
    values: ArrayLike | pd.Series, city: City, name: str, absent: float = np.nan
) -> Vector:
    """An array, or a Series by id, in the order of the blocks. Those that it lacks are `absent`."""
    if isinstance(values, pd.Series):
        given, where = as_array(values.to_numpy(na_value=np.nan), name), values.index
        twice = repeated_names(where)
        if twice:
            raise InputError(f"{name} lists block {twice} twice. Give one value for each block.")
        values = np.full(city.size, absent)
        values[_axis_positions(where, city, name)] = given
    values = as_array(values, name)
    check_shape(values, name, (city.size,))
    return values


def as_wages(wages: ArrayLike | pd.Series, city: City) -> Vector:
    """One wage for each block, and 0 in those that have neither jobs nor a wage."""
    if np.ndim(wages) == 0:
        wages = times(as_array(wages, "wages"), np.ones(city.size))
    wages = by_block(wages, city, "wages")
    if is_traced((wages, city.workers)):
        return wages
    no_jobs = np.asarray(city.workers) == 0
    wages = np.where(no_jobs & np.isnan(wages), 0, wages)
    check_sign(wages, "wages: the wage", city.ids, zero_allowed=no_jobs)
    return as_array(wages, "wages")


def as_flow_weight(weight: Any) -> Scalar:
    if isinstance(weight, str):
        raise InputError(f'flow_weight is {weight!r}, but must be a number from 0 to 1, or "cv".')
    weight = as_array(weight, "flow_weight")
    check_shape(weight, "flow_weight", ())
    if not is_traced(weight) and not 0 <= float(weight) <= 1:
        raise InputError(
            f"flow_weight is {float(weight):g}, but must lie from 0 (the fitted commuters) to 1 "
            "(the observed ones)."
        )
    return weight


def as_flows(flows: Any, city: City) -> Pairs:
    """Commuters from an array, a sparse matrix of SciPy or JAX, or a wide or long table by ids."""
    if isinstance(flows, pd.Series) and flows.index.nlevels == 2:
        flows = flows.rename("commuters").reset_index()
    if isinstance(flows, pd.DataFrame):
        flows = _from_table(flows, city)
    scipy, jax_sparse = map(sys.modules.get, ("scipy.sparse", "jax.experimental.sparse"))
    if scipy is not None and scipy.issparse(flows):
        listed = flows.tocoo()
        flows = _listed(listed.data, listed.row, listed.col, flows, city)
    elif jax_sparse is not None and isinstance(flows, jax_sparse.JAXSparse):
        flows = _from_jax(flows, jax_sparse, city)
    elif isinstance(flows, Pairs):
        check_shape(flows, "flows", (city.size, city.size))
    else:
        matrix = np.ma.filled(flows.astype(float), np.nan) if np.ma.isMaskedArray(flows) else flows
        matrix = as_array(matrix, "flows")
        check_shape(matrix, "flows", (city.size, city.size))
        flows = Pairs(city.size, matrix)
    if is_traced(flows):
        return flows
    values = np.asarray(flows.values)
    for bad, cause, fix in (
        (~np.isfinite(values), "missing or infinite", "Use 0 for a pair with no commuters."),
        (values < 0, "negative", "Commuters must be zero or more."),
    ):
        if bad.any():
            raise InputError(f"flows is {cause} {pair_names(flows, bad, city.ids)}. {fix}")
    if not values.any():
        raise InputError("flows is zero for every pair. At least one must have commuters.")
    if flows.rows is None and np.count_nonzero(values) > _FEW_PAIRS * values.size:
        return flows
    merged = flows.to_scipy().tocsr().tocoo()
    return _listed(merged.data, merged.row, merged.col, merged, city)


def check_stayers(given: object, flows: Pairs, stayers: str | None) -> None:
    """The flows of a baseline, and those that a reader was told about, are not asked again."""
    if stayers not in (None, "none"):
        raise InputError(f'stayers is {stayers!r}, but can only be "none".')
    is_settled = stayers or isinstance(given, Pairs) or str(getattr(given, "stayers", 0)) == "none"
    if is_settled or is_traced(flows):
        return
    if lacks_stayers(np.asarray(flows.values) if flows.rows is None else flows.to_scipy()):
        raise InputError(
            f'flows: {NO_STAYERS} Put them on the diagonal. If there are none, give stayers="none".'
        )


def pair_names(pairs: Pairs, where: np.ndarray, ids: Ids) -> str:
    """The first few of the pairs that a mask picks."""
    homes, works = pairs.ends(where)
    shown = (pair_name(ids, home, work) for home, work in zip(homes[:3], works[:3], strict=True))
    return ", ".join(shown) + (f" and {len(homes) - 3:,} more pairs" if len(homes) > 3 else "")


def with_sums_of(flows: Pairs, city: City, are_all: bool = True) -> City:
    """The city, with the sums of the flows as its workers and residents."""
    if is_traced(flows):
        ones = jnp.ones(city.size)
        workers, residents = flows.tdot(ones), flows.dot(ones)
    else:
        workers, residents = (flows.to_scipy().sum(axis=axis) for axis in (0, 1))
        if are_all and not is_traced((city.workers, city.residents)):
            _compare_sums(np.stack([workers, residents]), city)
        check_sign(city.floor_price, "floor_price", city.ids, zero_allowed=workers + residents == 0)
    sums = as_array(workers, "workers"), as_array(residents, "residents")
    return eqx.tree_at(lambda city: (city.workers, city.residents), city, sums)


def report_thin(flows: Pairs, factors: PairFactors) -> None:
    """Say so if the baseline rests on flows in which many likely pairs have no commuters."""
    if is_traced((flows, factors)) or float(factors.weight) < _NEARLY_ALL_OBSERVED:
        return
    counts, ratios = np.asarray(flows.values), np.asarray(factors.ratios.values)
    seen = counts > 0
    unseen = 1 - np.sum(counts[seen] / ratios[seen]) / counts.sum()
    if unseen > _THIN:
        notice(
            f"The flows are thin: pairs with no observed commuters hold {unseen:.0%} of the fitted "
            "model's. Matching such flows overfits their noise, and a pair with no commuters can "
            f"never gain any. With {option('flow_weight', 'cv')}, the default, fitted commuters "
            "are mixed in."
        )


def _compare_sums(sums: np.ndarray, city: City) -> None:
    stated = np.stack([city.workers, city.residents])
    differs = ~np.isclose(sums, stated, rtol=1e-6, atol=0).all(axis=0)
    if not differs.any():
        return
    ours, theirs = (pair / pair.sum(axis=1, keepdims=True) for pair in (sums, stated))
    gap, turned = (np.abs(shares - theirs).sum() / 4 for shares in (ours, ours[::-1]))
    if gap > 3 * turned + 1e-6:
        raise InputError(
            "flows seems to be transposed: its rows add up to the city's workers, and its columns "
            f"to the residents. As given, it places {gap:.1%} of people otherwise than the city "
            f"does, and transposed {turned:.1%}. Put homes in rows and workplaces in columns."
        )
    largest = np.argsort(-np.abs(sums - stated).sum(axis=0), kind="stable")[: differs.sum()]
    hint = " Transposed flows would fit better: homes belong in rows." * bool(gap > turned + 1e-6)
    notice(
        f"Workers and residents are taken from the flows, which hold {sums[0].sum():,.10g} "
        f"commuters. The city has {stated[0].sum():,.10g} workers and {stated[1].sum():,.10g} "
        f"residents, and differs most in block {block_names(city.ids, largest)}.{hint}"
    )


def _listed(values: Numeric, rows: Numeric, columns: Numeric, matrix: Any, city: City) -> Pairs:
    check_shape(matrix, "flows", (city.size, city.size))
    ends: Any = (end if is_traced(end) else np.asarray(end, np.int32) for end in (rows, columns))
    return Pairs(city.size, as_array(values, "flows"), *ends)


def _from_jax(flows: Any, sparse: Any, city: City) -> Pairs:
    flows = flows.to_bcoo() if isinstance(flows, sparse.BCSR) else flows
    if not isinstance(flows, sparse.BCOO) or flows.n_sparse != 2:
        raise InputError("Sparse flows from JAX must be a BCOO or BCSR matrix, with no batch axis.")
    # JAX pads the list with pairs that lie outside the matrix.
    xp: Any = jnp if is_traced(flows) else np
    ends = xp.asarray(flows.indices)
    inside = (ends < city.size).all(axis=1)
    rows, columns = xp.minimum(ends, city.size - 1).T
    return _listed(xp.where(inside, flows.data, 0), rows, columns, flows, city)


def _from_table(table: pd.DataFrame, city: City) -> Pairs | np.ndarray:
    if table.index.nlevels == 2:
        table = table.reset_index()
    ends = next((list(pair) for pair in _ENDS if {*pair} <= {*table.columns}), None)
    if ends is not None:
        return _from_long(table, ends, city)
    table = table.set_index("id") if "id" in table and "id" not in (city.ids or ()) else table
    if table.shape[1] == 3 != city.size and max(find_names(table.columns, city.index)) < 0:
        raise InputError(
            f"flows has the columns {first_few(table.columns)}. In a table of pairs, name the home "
            "from_id and the workplace to_id."
        )
    twice = repeated_names(table.index) or repeated_names(table.columns)
    if twice:
        raise InputError(f"flows has more than one row or column for block {twice}.")
    matrix = np.zeros((city.size, city.size))
    homes, works = (_axis_positions(axis, city, "flows") for axis in table.axes)
    matrix[np.ix_(homes, works)] = as_array(table.to_numpy(na_value=np.nan), "flows")
    return matrix


def _from_long(table: pd.DataFrame, ends: list[str], city: City) -> Pairs:
    others = [name for name in table.columns if name not in ends]
    counts = ["commuters"] if "commuters" in others else others
    if len(counts) != 1:
        raise InputError(
            f"flows has the columns {first_few(table.columns, 8)}. Beside {ends[0]} and {ends[1]}, "
            "keep only the one that counts commuters, or name it commuters."
        )
    rows, columns = (_positions(pd.Index(table[end]), city, "flows") for end in ends)
    values = as_array(table[counts[0]].to_numpy(na_value=np.nan), "flows")
    flows = Pairs(city.size, values, rows, columns)
    again = pd.Index(rows * city.size + columns).duplicated()
    if again.any():
        raise InputError(
            f"flows has several rows {pair_names(flows, again, city.ids)}. Drop the repeats or, if "
            f"they are groups of people, add them up with flows.groupby({ends}).sum()."
        )
    return flows


def _axis_positions(labels: pd.Index, city: City, name: str) -> np.ndarray:
    if not holds_ids(labels, city.index, name) and len(labels) == city.size:
        return np.arange(city.size)
    return _positions(labels, city, name)


def _positions(labels: pd.Index, city: City, name: str) -> Any:
    known = f" The blocks' ids are {first_few(city.ids or (), 3)}."
    more = known if city.ids else " The city has no ids: give it some, or pass an array."
    return positions(labels, city.index, f"{name} has ids that are not among the blocks:", more)
