"""What is stored of an estimate: all that it reports, but not the data behind it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...city.estimable import BOUNDS, to_point
from ...estimation.gmm.estimate import PROCEDURES
from ...estimation.gmm.inference.correlogram import Band, Correlogram
from ...estimation.gmm.inference.diagnosis import Diagnosis
from ...estimation.gmm.inference.sandwich import Inference
from ...estimation.gmm.results import LEVEL, Estimate, Workings
from ...estimation.gmm.search import Steps
from ...numerics.least_squares import Minimum
from .archive import Stored, Unknown, array, parameters, stored_parameters

_PRINTED = ("weighting", "conley")  # settings without which an estimate cannot print
_LISTS = ("rivalled", "overfitted", "crowded", "assumed", "remarks")


def to_content(fit: Estimate) -> dict[str, object]:
    inference, step = fit.workings.inference, fit.workings.step
    rows = [[None if _is_nan(cell) else cell for cell in row] for row in fit.workings.moments]
    names, episodes, sides, distances, blocks = map(list, zip(*rows, strict=True))
    return {
        "kind": "estimate",
        "parameters": stored_parameters(fit.params),
        "origins": dict(fit.params.origins),
        "free": list(fit.free),
        "on_bound": np.asarray(step.minima.on_bound),
        "unidentified": np.asarray(inference.flat),
        "covariance": np.asarray(inference.covariance),
        "white_covariance": np.asarray(inference.white_covariance),
        "widening": np.ones(len(fit.free)) * np.asarray(inference.widening),
        "covariance_repaired": bool(inference.repaired),
        "objective": fit.objective,
        "steps": int(step.minima.steps),
        "j_statistic": np.asarray(inference.j_statistic),
        "degrees_of_freedom": int(inference.freedom),
        "observations": fit.workings.observations,
        "settings": dict(fit.workings.settings),
        "diagnosis": _diagnosis_content(fit.workings.diagnosis),
        "robust_sets": {name: np.reshape(pieces, (-1, 2)) for name, pieces in _sets(fit).items()},
        "moments": {
            "name": names,
            "episode": episodes,
            "side": sides,
            "distance": distances,
            "blocks": blocks,
            "value": np.asarray(inference.moments),
            "standard_error": np.asarray(inference.moment_errors),
            "root_of_weights": np.asarray(step.weights),
        },
    }


def from_content(content: Stored) -> Estimate:
    params, free = parameters(content["parameters"]), tuple(content["free"])
    unknown = [name for name in free if name not in BOUNDS]
    if unknown:
        raise Unknown(f"an estimate of {unknown[0]!r}")
    # The first release knew the paper's procedure alone.
    moments, settings = content["moments"], {"procedure": "paper"} | content["settings"]
    if settings["procedure"] not in PROCEDURES:
        raise Unknown(f"the procedure {settings['procedure']!r}")
    columns = (moments[name] for name in ("name", "episode", "side", "distance", "blocks"))
    rows = [
        [math.nan if cell is None else cell for cell in row] for row in zip(*columns, strict=True)
    ]
    count, size = len(free), len(rows)
    inference: dict[str, Any] = {
        "moments": array(moments, "value", size),
        "moment_errors": array(moments, "standard_error", size),
        "covariance": array(content, "covariance", count, count),
        "white_covariance": array(content, "white_covariance", count, count),
        "widening": array(content, "widening", count) if "widening" in content else np.ones(count),
        "repaired": bool(content["covariance_repaired"]),
        "flat": array(content, "unidentified", count),
        "j_statistic": array(content, "j_statistic"),
        "freedom": int(content["degrees_of_freedom"]),
    }
    minimum: dict[str, Any] = {
        "point": to_point(params.to_dict(), free),
        "value": float(content["objective"]),
        "converged": True,  # no other estimate is saved
        "on_bound": array(content, "on_bound", count),
        "steps": int(content["steps"]),
    }
    weights: Any = array(moments, "root_of_weights", size, size)
    return Estimate(
        params=params,
        free=free,
        converged=True,
        objective=minimum["value"],
        workings=Workings(
            inference=Inference(**inference),
            surface=None,
            step=Steps(Minimum(**minimum), weights),
            box=None,
            observations=int(content["observations"]),
            moments=tuple(map(tuple, rows)),
            settings=tuple({name: settings[name] for name in (*settings, *_PRINTED)}.items()),
            diagnosis=_diagnosis(content["diagnosis"]) if "diagnosis" in content else Diagnosis(),
            robust_sets=tuple(
                (name, tuple((float(low), float(high)) for low, high in pieces))
                for name, pieces in content.get("robust_sets", {}).items()
            ),
        ),
    ).with_origins(content.get("origins", {}))


def _sets(fit: Estimate) -> Mapping[str, Sequence[tuple[float, float]]]:
    """The 95% robust sets, which are found now if they have not been."""
    evidence = fit.workings.evidence
    return dict(fit.workings.robust_sets) if evidence is None else evidence.pieces(LEVEL)


def _diagnosis_content(diagnosis: Diagnosis) -> dict[str, object]:
    bands, correlated, suggested = diagnosis.correlogram
    content: dict[str, object] = {name: list(getattr(diagnosis, name)) for name in _LISTS}
    rows = [list(band) for band in bands]
    return content | {"bands": rows, "correlated": list(correlated), "suggested_cutoff": suggested}


def _diagnosis(content: Stored) -> Diagnosis:
    bands = tuple(Band(str(side), *map(float, numbers)) for side, *numbers in content["bands"])
    found = Correlogram(bands, tuple(content["correlated"]), content["suggested_cutoff"])
    return Diagnosis(correlogram=found, **{name: tuple(content[name]) for name in _LISTS})


def _is_nan(cell: object) -> bool:
    return isinstance(cell, float) and math.isnan(cell)
