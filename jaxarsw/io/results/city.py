"""What is stored of an inversion, a counterfactual or an equilibrium.

Values by block are stored under their public names, so a new field is saved without a change here.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...city.assumed import as_assumed
from ...city.checks import Ids, StoredIds, as_array, as_ids, as_names
from ...city.data import City, Located, additions_of
from ...city.feedback import WithoutSpillovers
from ...city.lines import as_segments
from ...city.parts.built_in import FACTOR_COLUMNS
from ...city.results import Counterfactual, Equilibrium, Inversion, with_sums
from ...city.tipping import Tipping
from ...inputs.names import repeated_names
from ...model_2010.results import Counterfactual2010, Equilibrium2010, Inversion2010
from ...numerics.arrays import has_x64
from ...numerics.kernels.costs import Lazy, Sparse
from .archive import Rows, array, parameters, refuse_unknown, stored_parameters
from .modes import read_modes, stored_modes
from .pairs import read_factors, read_pairs, stored_factors, stored_pairs
from .traffic import read_city_traffic, stored_city_traffic
from .variants import VARIANT_FIELDS, read_variants, variants_content
from .worker_types import read_types, stored_types

# By the prefix of a file's kind: the classes of equilibrium, inversion and counterfactual.
_MODELS: dict[str, tuple[Any, Any, Any]] = {
    "": (Equilibrium, Inversion, Counterfactual),
    "model_2010.": (Equilibrium2010, Inversion2010, Counterfactual2010),
}
KINDS = tuple(
    prefix + kind for prefix in _MODELS for kind in ("inversion", "counterfactual", "equilibrium")
)

# How to fill in each field of a result that is younger than format 1, from the fields of a file
# that lacks it. A test opens the first files, and fails until a new field has its entry.
_ADDED: dict[str, Callable[[dict[str, Any]], Any]] = {
    **dict.fromkeys(FACTOR_COLUMNS, lambda fields: as_array(np.ones(len(fields["wage"])), "ones")),
    "market_access": lambda _: None,
    "production_spillover_sum": lambda _: None,
    "residential_spillover_sum": lambda _: None,
    "workplace_amenity": lambda _: None,
}

_FLAGS = ("unstable_before", "unstable_after", "jumped", "dominated")
_FIGURES = ("population", "utility", "residual")
_SUPPLY = "floor_supply_elasticity"
_SLAB = 2**22


def _own_fields(kind: type, *others: str) -> list[str]:
    shared = {*Located.__dataclass_fields__, *VARIANT_FIELDS, *others}
    return [name for name in kind.__dataclass_fields__ if name not in shared]  # type: ignore[attr-defined]


_SHARED = ("pair_factors", "worker_types")  # by a counterfactual and its baseline
_NOT_BY_BLOCK = (*_FIGURES, "params", "converged", "steps", "tipping", "origins", *_SHARED)
_OUTCOMES = {prefix: _own_fields(kinds[0], *_NOT_BY_BLOCK) for prefix, kinds in _MODELS.items()}
_OBSERVED = _own_fields(City, "travel_time")
_PLACE = ("area", "x", "y")


def to_content(result: Any) -> dict[str, Any]:
    model = "model_2010." if isinstance(result, Equilibrium2010) else ""
    _, inversion, counterfactual = _MODELS[model]
    content: dict[str, Any] = {"kind": f"{model}equilibrium", "result": _outcomes(result, model)}
    if isinstance(result, inversion):
        minutes = _minutes(result.city.travel_time)
        city: dict[str, Any] = {"blocks": _columns(result.city, _OBSERVED), "travel_time": minutes}
        if getattr(result, "observed_wages", None) is not None:
            city["wages"] = np.asarray(result.observed_wages)
        if getattr(result, "observed_flows", None) is not None:
            city["flows"] = stored_pairs(result.observed_flows)
        for at, flows in enumerate(getattr(result, "flows_by_type", None) or ()):
            if flows is not None:
                city.setdefault("flows_by_type", {})[str(at)] = stored_pairs(flows)
        content |= {"kind": f"{model}inversion", "city": city}
    if isinstance(result, counterfactual):
        content |= {"kind": f"{model}counterfactual", "closure": result.closure}
        content["baseline"] = _outcomes(result.baseline, model)
        if result.without_spillovers is not None:
            content["without_spillovers"] = _findings(result.without_spillovers)
        if result.floor_supply_elasticity is not None:
            content[_SUPPLY] = np.asarray(result.floor_supply_elasticity)
        if result.new_lines:
            content["new_lines"] = np.array(result.new_lines)
    if getattr(result, "modes", None) is not None:
        content["modes"] = stored_modes(result.modes)
    # A counterfactual's baseline has the same ones.
    _, factors, _, members = additions_of(result)
    if factors is not None:
        content["pair_factors"] = stored_factors(factors)
    if members is not None:
        content["types"] = stored_types(members)
    place = {"blocks": _columns(result, _PLACE), "ids": result.ids, "assumed": list(result.assumed)}
    content |= stored_city_traffic(result)
    return content | place | ({} if result.names is None else {"names": result.names})


def from_content(content: dict[str, Any]) -> Any:
    kind = content["kind"].rpartition(".")[2]
    model = content["kind"].removesuffix(kind)
    equilibrium, inversion, counterfactual = _MODELS[model]
    size, ids = len(content["blocks"]["area"]), _ids(content["ids"])
    if ids is not None and len(ids) != size:
        raise ValueError(f"there are {len(ids):,} ids for {size:,} blocks")
    place: dict[str, Any] = {"x": None, "y": None, "ids": ids}
    place["names"] = as_names(content.get("names"), None, size)
    "".join(place["names"] or ()).encode()  # JSON can also hold half of a letter
    place |= _read_columns(content["blocks"], _PLACE, size)
    place["assumed"] = as_assumed(content["assumed"] if content["format"] > 1 else ())
    factors = read_factors(content.get("pair_factors"), size)
    shared: dict[str, Any] = place | ({} if factors is None else {"pair_factors": factors})
    if "types" in content:
        shared["worker_types"] = read_types(content["types"], size)
    fields = _read_outcomes(content["result"], size, model) | shared
    if "modes" in content:
        fields["modes"] = read_modes(content["modes"], size, kind)
    if kind != "equilibrium":
        fields |= read_city_traffic(content, size)
    if kind == "inversion":
        if "types" in content:
            flows = map(content["city"].get("flows_by_type", {}).get, content["types"])
            fields["flows_by_type"] = tuple(each and read_pairs(each, size) for each in flows)
        base = inversion(**fields, **_read_observed(content["city"], place, size))
        if model:
            return base
        if (base.observed_flows is None, base.observed_wages is None) != (
            base.pair_factors is None,
            base.workplace_amenity is None,
        ):
            raise ValueError("the observed wages or flows are missing, or what was made of them")
        return with_sums(base) if has_x64() else base
    if kind == "counterfactual":
        if content["closure"] not in ("closed", "open"):
            raise ValueError(f"closure is {content['closure']!r}")
        baseline = equilibrium(**_read_outcomes(content["baseline"], size, model), **shared)
        fields["new_lines"] = as_segments(content.get("new_lines"))
        if _SUPPLY in content:
            fields[_SUPPLY] = as_array(array(content, _SUPPLY, size), _SUPPLY)
        found = content.get("without_spillovers")
        if found is not None:
            fields["without_spillovers"] = _read_findings(WithoutSpillovers, found, size)
        return counterfactual(**fields, baseline=baseline, closure=content["closure"])
    return equilibrium(**fields)


def _columns(blocks: Located, names: Any) -> dict[str, Any]:
    values = {name: getattr(blocks, name) for name in names}
    return {name: np.asarray(value) for name, value in values.items() if value is not None}


def _read_columns(stored: dict[str, Any], names: Any, size: int) -> dict[str, Any]:
    refuse_unknown(stored, names)
    return {name: as_array(array(stored, name, size), name) for name in stored}


def _outcomes(result: Equilibrium, model: str) -> dict[str, Any]:
    stored = {name: float(getattr(result, name)) for name in _FIGURES} | {
        "steps": int(result.steps),
        "parameters": stored_parameters(result.params),
        "blocks": _columns(result, _OUTCOMES[model]),
    }
    if result.origins is not None:
        stored["origins"] = dict(result.origins)
    if result.tipping is not None:
        stored["tipping"] = _findings(result.tipping)
    return stored | variants_content(result)


def _findings(found: Tipping | WithoutSpillovers) -> dict[str, Any]:
    figures = {name: value.item() for name, value in vars(found).items() if name != "blocks"}
    return figures | {"blocks": np.asarray(found.blocks, float)}


def _read_findings(kind: Any, stored: dict[str, Any], size: int) -> Any:
    names = kind.__dataclass_fields__
    refuse_unknown(stored, names)
    figures = {
        name: jnp.asarray(np.bool_(bool(stored[name])))
        if name in _FLAGS
        else as_array(float(stored[name]), name)
        for name in names
        if name != "blocks"
    }
    return kind(**figures, blocks=jnp.asarray(array(stored, "blocks", size) > 0))


def _read_outcomes(stored: dict[str, Any], size: int, model: str) -> dict[str, Any]:
    others = ("steps", "parameters", "origins", "blocks", "tipping")
    refuse_unknown(stored, (*_FIGURES, *others, *VARIANT_FIELDS))
    fields = _read_columns(stored["blocks"], _OUTCOMES[model], size)
    fields |= {name: as_array(float(stored[name]), name) for name in _FIGURES}
    fields["params"] = parameters(stored["parameters"])
    origins = stored.get("origins")  # which formats 1 and 2 lack
    fields["origins"] = None if origins is None else tuple((k, str(v)) for k, v in origins.items())
    fields |= read_variants(stored, size)
    if "tipping" in stored:
        fields["tipping"] = _read_findings(Tipping, stored["tipping"], size)
    # Only converged results are saved.
    fields["converged"] = jnp.asarray(np.True_)
    fields["steps"] = jnp.asarray(np.int64(int(stored["steps"])))
    return fields | {name: _ADDED[name](fields) for name in _OUTCOMES[model] if name not in fields}


def _read_observed(stored: dict[str, Any], place: dict[str, Any], size: int) -> dict[str, Any]:
    refuse_unknown(stored, ("blocks", "travel_time", "wages", "flows", "flows_by_type"))
    blocks = _read_columns(stored["blocks"], _OBSERVED, size)
    missing = {"floor_price", "workers", "residents"} - {*blocks}
    if missing:
        raise KeyError(min(missing))
    observed: dict[str, Any] = {
        "city": City(**blocks, **place, travel_time=_read_minutes(stored, size), check_times=False)
    }
    if "wages" in stored:
        observed["observed_wages"] = as_array(array(stored, "wages", size), "wages")
    if "flows" in stored:
        observed["observed_flows"] = read_pairs(stored["flows"], size)
    return observed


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
    pairs = city["travel_time"]
    if not isinstance(pairs, dict):
        return array(city, "travel_time", size, size)
    from scipy.sparse import coo_array

    return coo_array((pairs["minutes"], (pairs["from"], pairs["to"])), (size, size))


def _ids(stored: Any) -> Ids:
    "".join(stored or ()).encode()  # JSON can also hold what is no text, or half of a letter
    if stored and len(set(stored)) == len(stored) and repeated_names(stored):
        return StoredIds(map(str, stored))
    return as_ids(stored)
