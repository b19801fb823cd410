"""Check a shock's costs of commuting, and give each type of worker its own."""

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError, first_few
from ..numerics.arrays import Matrix, Vector, as_float64, is_traced, on_host
from ..numerics.kernels.costs import Lazy
from .checks import as_array, block_names, check_shape, labels_of
from .minutes import SparseMatrix
from .pairs import Pairs
from .parts.budget import NO_WAGES
from .travel import ByPair, Charges, Cordon

if TYPE_CHECKING:
    from .results import CityResult
    from .shock import ByType, Shock

CHARGES = ("commuting_minutes", "remote_work", "toll")
_One: TypeAlias = ArrayLike | pd.DataFrame | SparseMatrix | Pairs | Cordon
Given: TypeAlias = _One | Mapping[str, _One]


def as_charge(given: Given | None, name: str) -> "ByType":
    if isinstance(given, Mapping):
        return {kind: _as_one(value, name) for kind, value in given.items()} or None
    return None if given is None else _as_one(given, name)


def charge_labels(given: Given | None) -> list[pd.Index]:
    each = given.values() if isinstance(given, Mapping) else [given]
    own = (
        getattr(one, "_labels", []) if isinstance(one, Cordon) else labels_of(one) for one in each
    )
    return [axis for axes in own for axis in axes]


def check_charge_sizes(charge: "ByType", name: str, size: int) -> None:
    shapes = [(), (size,)] if name == "remote_work" else [(), (size,), (size, size)]
    for one in charge.values() if isinstance(charge, dict) else [charge]:
        if isinstance(one, Cordon):
            check_shape(one.inside, "The cordon's inside", (size,))
        elif one is not None:
            check_shape(one, f"The shock's {name}", *shapes)


def charges_of(shock: "Shock", base: "CityResult", minutes: Matrix) -> list[Charges]:
    """Each type's, or none at all."""
    given = {name: getattr(shock, name) for name in CHARGES}
    if all(charge is None for charge in given.values()):
        return []
    if shock.toll is not None and not base.has_wages:
        raise InputError(f"A toll is money, but the city has no wages. {NO_WAGES}")
    groups: Mapping[str, CityResult] = base.types or {"": base}
    for name, charge in given.items():
        if isinstance(charge, dict):
            _check_names(list(charge), name, list(base.types))
    charges = []
    for kind, group in groups.items():
        own = [c.get(kind, as_float64(0.0)) if isinstance(c, dict) else c for c in given.values()]
        charges.append(Charges(own[0], own[1], own[2], group.wage))
        _check_minutes(own[0], minutes, base)
        _check_toll(own[2], group.wage, base, kind)
    return charges


def _as_one(given: _One, name: str) -> ByPair:
    title, sparse = f"The shock's {name}", sys.modules.get("scipy.sparse")
    if isinstance(given, Cordon) and name != "toll":
        raise InputError(f"{title} cannot be a Cordon, which is a toll.")
    if sparse is not None and sparse.issparse(given):
        listed = sparse.coo_array(sparse.csr_array(given))
        check_shape(listed, title, (listed.shape[0],) * 2)
        ends = (jnp.asarray(end, jnp.int32) for end in (listed.row, listed.col))
        given = Pairs(listed.shape[0], as_array(listed.data, title), *ends)
    charge = given if isinstance(given, Cordon | Pairs) else as_array(given, title)
    if is_traced(charge):
        return charge
    values = np.asarray(getattr(charge, "amount", getattr(charge, "values", charge)))
    if name == "remote_work" and not ((values >= 0) & (values < 1)).all():
        raise InputError(f"{title} must be a share of days, from 0 to less than 1, such as 0.4.")
    # A matrix of minutes may have anything where nobody can travel.
    if (name == "toll" or values.ndim < 2) and not np.isfinite(values).all():
        raise InputError(f"{title} is missing or infinite somewhere. Use 0 for none.")
    return charge


def _check_names(given: Sequence[str], name: str, known: Sequence[str]) -> None:
    unknown = [kind for kind in given if kind not in known]
    if unknown:
        fix = f"Its types are {first_few(known, 12)}." if known else "It has no types."
        raise InputError(f"The shock's {name} is for {unknown[0]!r}, which the city lacks. {fix}")


def _check_minutes(added: ByPair | None, minutes: Matrix, base: "CityResult") -> None:
    is_matrix = isinstance(added, jax.Array) and added.ndim == 2
    if not is_matrix or isinstance(minutes, Lazy) or is_traced((added, minutes)):
        return
    homes, works = np.nonzero(~np.isfinite(np.asarray(added)) & np.isfinite(np.asarray(minutes)))
    if len(homes):
        raise InputError(
            f"The shock's commuting_minutes is missing or infinite from block "
            f"{block_names(base.ids, homes[:1])} to block {block_names(base.ids, works[:1])}. "
            "Use 0 for no change."
        )


def _check_toll(toll: ByPair | None, wage: Vector, base: "CityResult", kind: str) -> None:
    if toll is None or is_traced((toll, wage)):
        return
    toll, wage = on_host((toll, wage))
    if isinstance(toll, Cordon):
        highest = toll.amount * (1 - toll.inside.min()) * toll.inside
    elif isinstance(toll, Pairs):
        highest = toll.to_scipy().max(axis=0).toarray().ravel()
    else:
        highest = np.atleast_2d(toll).max(axis=0) * np.ones(base.size)
    above = np.flatnonzero((highest >= wage) & (wage > 0))
    if len(above):
        whose = f" of type {kind}" if kind else ""
        raise InputError(
            f"The toll is not below the wage{whose} in block {block_names(base.ids, above)}: it is "
            f"{highest[above[0]]:,.6g}, and the wage {wage[above[0]]:,.6g}. Give both in one unit "
            "and for one period, such as a year."
        )
