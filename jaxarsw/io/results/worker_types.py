"""What is stored of a result's types of worker. Their outcomes are among the variants' columns."""

import numpy as np

from ...city.checks import as_array
from ...city.parts.types import OWN_PARAMETERS, Workers
from .archive import Stored, array, refuse_unknown
from .pairs import read_factors, stored_factors

_BY_BLOCK = ("share", "skill", "taste", "workplace_amenity")


def stored_types(members: tuple[Workers, ...]) -> Stored:
    """By position, since a name may be any text."""
    return {
        str(at): {
            "name": each.name,
            "parameters": {name: float(value) for name, value in each.own.items()},
            "taste_for": [[name, float(value)] for name, value in each.taste_for.items()],
            "weight": float(each.weight),
            "pair_factors": stored_factors(each.pair_factors),
            **{name: np.asarray(getattr(each, name)) for name in _BY_BLOCK},
        }
        for at, each in enumerate(members)
    }


def read_types(stored: Stored, size: int) -> tuple[Workers, ...]:
    members = []
    for one in (stored[str(at)] for at in range(len(stored))):
        refuse_unknown(
            one, ("name", "parameters", "taste_for", "weight", "pair_factors", *_BY_BLOCK)
        )
        refuse_unknown(one["parameters"], OWN_PARAMETERS)
        members.append(
            Workers(
                name=str(one["name"]),
                own={name: as_array(float(x), name) for name, x in one["parameters"].items()},
                taste_for={str(name): as_array(float(x), name) for name, x in one["taste_for"]},
                weight=as_array(float(one["weight"]), "weight"),
                pair_factors=read_factors(one["pair_factors"], size),
                **{name: as_array(array(one, name, size), name) for name in _BY_BLOCK},
            )
        )
    return tuple(members)
