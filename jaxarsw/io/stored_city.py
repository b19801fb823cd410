"""What is stored of an inversion, a counterfactual or an equilibrium.

Values by block are stored under their public names, so a new field is saved without a change here.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..city.checks import as_array, as_ids
from ..city.data import City, Located
from ..city.results import Counterfactual, Equilibrium, Inversion
from ..numerics.costs import Lazy, Sparse
from .archive import Rows
from .stored import array, parameters, refuse_unknown

KINDS = ("inversion", "counterfactual", "equilibrium")

# How to fill in each field of a result that is younger than format 1, from the fields of a file
# that lacks it. A test opens the first files, and fails until a new field has its entry.
_ADDED: dict[str, Callable[[dict[str, Any]], Any]] = {
    "wedge": lambda fields: as_array(np.ones(len(fields["wage"])), "wedge"),
}

_FIGURES = ("population", "utility", "residual")
_SLAB = 2**22


def _own_fields(kind: type, *others: str) -> list[str]:
    shared = {*Located.__dataclass_fields__, *others}
    return [name for name in kind.__dataclass_fields__ if name not in shared]  # type: ignore[attr-defined]


_OUTCOMES = _own_fields(Equilibrium, *_FIGURES, "params", "converged", "steps")
_OBSERVED = _own_fields(City, "travel_time")
_PLACE = ("area", "x", "y")


def to_content(result: Equilibrium) -> dict[str, Any]:
    content = {"kind": "equilibrium", "result": _outcomes(result)}
    if isinstance(result, Inversion):
        minutes = _minutes(result.city.travel_time)
        city = {"blocks": _columns(result.city, _OBSERVED), "travel_time": minutes}
        content |= {"kind": "inversion", "city": city}
    if isinstance(result, Counterfactual):
        content |= {"kind": "counterfactual", "closure": result.closure}
        content["baseline"] = _outcomes(result.baseline)
    return content | {"blocks": _columns(result, _PLACE), "ids": result.ids}


def from_content(content: dict[str, Any]) -> Equilibrium:
    size, ids = len(content["blocks"]["area"]), as_ids(content["ids"])
    if ids is not None and len(ids) != size:
        raise ValueError(f"there are {len(ids):,} ids for {size:,} blocks")
    place: dict[str, Any] = {"x": None, "y": None, "ids": ids}
    place |= _read_columns(content["blocks"], _PLACE, size)
    fields = _read_outcomes(content["result"], size) | place
    if content["kind"] == "inversion":
        observed = _read_columns(content["city"]["blocks"], _OBSERVED, size)
        minutes = _read_minutes(content["city"], size)
        return Inversion(**fields, city=City(**observed, **place, travel_time=minutes))
    if content["kind"] == "counterfactual":
        if content["closure"] not in ("closed", "open"):
            raise ValueError(f"closure is {content['closure']!r}")
        baseline = Equilibrium(**_read_outcomes(content["baseline"], size), **place)
        return Counterfactual(**fields, baseline=baseline, closure=content["closure"])
    return Equilibrium(**fields)


def _columns(blocks: Located, names: Any) -> dict[str, Any]:
    values = {name: getattr(blocks, name) for name in names}
    return {name: np.asarray(value) for name, value in values.items() if value is not None}


def _read_columns(stored: dict[str, Any], names: Any, size: int) -> dict[str, Any]:
    refuse_unknown(stored, names)
    return {name: as_array(array(stored, name, size), name) for name in stored}


def _outcomes(result: Equilibrium) -> dict[str, Any]:
    return {name: float(getattr(result, name)) for name in _FIGURES} | {
        "steps": int(result.steps),
        "parameters": result.params.to_dict(),
        "blocks": _columns(result, _OUTCOMES),
    }


def _read_outcomes(stored: dict[str, Any], size: int) -> dict[str, Any]:
    refuse_unknown(stored, (*_FIGURES, "steps", "parameters", "blocks"))
    fields = _read_columns(stored["blocks"], _OUTCOMES, size)
    fields |= {name: as_array(float(stored[name]), name) for name in _FIGURES}
    fields["params"] = parameters(stored["parameters"])
    # Only converged results are saved.
    fields |= {"converged": jnp.asarray(np.True_), "steps": jnp.asarray(np.int64(stored["steps"]))}
    return fields | {name: _ADDED[name](fields) for name in _OUTCOMES if name not in fields}


def _minutes(minutes: Any) -> Any:
    if isinstance(minutes, Sparse):
        pairs = {"from": minutes.rows, "to": minutes.columns, "minutes": minutes.values}
        return {name: np.asarray(values) for name, values in pairs.items()}
    size = len(minutes)

    def slabs() -> Iterator[np.ndarray]:
        step = max(1, _SLAB // size)
        for start in range(0, size, step):
            if isinstance(minutes, Lazy):
                yield np.asarray(minutes.take(jnp.asarray(start), min(step, size - start)))
            else:
                yield np.asarray(minutes)[start : start + step]

    return Rows((size, size), slabs())


def _read_minutes(city: dict[str, Any], size: int) -> Any:
    if not isinstance(pairs := city["travel_time"], dict):
        return array(city, "travel_time", size, size)
    from scipy.sparse import coo_array

    return coo_array((pairs["minutes"], (pairs["from"], pairs["to"])), (size, size))
