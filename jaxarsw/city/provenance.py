"""What a result rests on: whose parameters it has, and how much it owes to spillovers.

Each is given as entries of a summary, and as printed lines that are made from any summary.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .data import additions_of
from .params import BORROWED, FITTED, STATED
from .parts.core import welfare_of

if TYPE_CHECKING:
    from .results import Changed, CityResult

Lines = list[tuple[str, str]]
_ROUNDING = 1e-7  # of the solve without spillovers


def parameters_of(result: "CityResult") -> dict[str, Any]:
    """The values of a city result's parameters and, if it records them, their origins."""
    values = result.params.to_dict()
    if result.origins is None:
        return {"parameters": values}
    origins = {name: dict(result.origins).get(name, STATED) for name in values}
    del origins["own_block"]
    members = additions_of(result).worker_types or ()
    if members:  # no type may use the city's value
        origins = {n: each for n, each in origins.items() if not all(n in m.own for m in members)}
    return {"parameters": values, "parameter_origins": origins}


def parameter_lines(summary: Mapping[str, Any]) -> Lines:
    origins, lines = summary.get("parameter_origins", {}), []
    for origin in dict.fromkeys((STATED, FITTED, BORROWED, *origins.values())):
        names = [name for name in origins if origins[name] == origin]
        if names:
            if origin == FITTED:
                names = [f"{name} = {summary['parameters'][name]:.4g}" for name in names]
            label = "borrowed from Berlin" if origin == BORROWED else origin
            lines.append((label, "all parameters" if names == [*origins] else ", ".join(names)))
    return lines


def spillovers_of(new: "Changed") -> dict[str, Any]:
    """A counterfactual's gain without spillovers, if it has any, and how they multiply that."""
    found = new.without_spillovers
    if found is None or not (new.params.lambda_ or new.params.eta):
        return {}
    ratios = {f"{n}_ratio": float(getattr(found, f"{n}_ratio")) for n in ("utility", "population")}
    name = welfare_of(new)
    gain, plain = float(new.ratio(name)) - 1, ratios[f"{name}_ratio"] - 1
    return {
        "without_spillovers": ratios | {"outcome": name},
        "spillover_multiplier": gain / plain if abs(plain) > _ROUNDING else None,
        "spillovers_dominate": bool(found.dominated),
    }


def spillover_lines(summary: Mapping[str, Any]) -> Lines:
    found = summary.get("without_spillovers")
    if found is None:
        return []
    name, multiplier = found["outcome"], summary["spillover_multiplier"]
    lines = [("without spillovers", f"{name} {round(found[f'{name}_ratio'] - 1, 7) + 0.0:+.3%}")]
    if multiplier is not None:
        remark = ", and their feedback DOMINATES" * summary["spillovers_dominate"]
        lines.append(("spillover multiplier", f"{multiplier:.3g}{remark}"))
    return lines
