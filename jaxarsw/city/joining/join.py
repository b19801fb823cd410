"""Join the fundamentals of several periods, and solve the joined city (supplement A.6)."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from ...errors import InputError
from ...inputs.limits import TOLERANCE
from ...numerics.arrays import Scalar, require_x64
from ..checks import as_array, as_ids, check_order, labels_of
from ..data import City, Fundamentals, location_of
from ..equilibrium import MAX_STEPS, solve
from ..minutes import TravelTimes
from ..parts.built_in import FACTOR_COLUMNS
from ..results import Equilibrium, Inversion, fields_of
from .pieces import FUNDAMENTALS, OUTCOMES, checked_pieces
from .units import RULES, in_one_unit


def join_cities(
    periods: Sequence[Equilibrium | tuple[Equilibrium, Iterable[Hashable] | ArrayLike]],
    travel_time: TravelTimes,
    ids: Iterable[Hashable],
    *,
    population: Scalar | None = None,
    utility: Scalar | None = None,
    normalise: Literal["paper", "shared"] = "paper",
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Inversion:
    """The equilibrium of a city whose blocks take their fundamentals from different inversions.

    Each period may have its own currency. The result is in the units of the first, and the solve
    starts with every block as it was in its own period.

    Args:
        periods: Two or more results of `invert`, at the same parameters. To take only some blocks
            of one, give a pair of it and their ids, or of it and a mask. Every block of the joined
            city must come from exactly one period.
        travel_time: The joined city's minutes from home (rows) to work.
        ids: The joined city's blocks, in the order of `travel_time`.
        population: The number of people in a closed city.
        utility: The utility of an open city, in the unit of the first period's `utility`. Give this
            or `population`.
        normalise: "paper" gives floor prices, wages and amenities the same geometric means in every
            period, each over all of its own blocks (supplement A.3.1.5). "shared" takes the
            fundamentals of the blocks that periods share to be the same on average.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that the iteration may take.

    Returns:
        A baseline, as `invert` gives one, whose `city` is the predicted city.

    Raises:
        InputError: If the periods' parameters differ, one has observed commuters or added variants,
            or a block comes from several periods or none.
        ConvergenceError: If no equilibrium is found.

    Examples:
        >>> import jaxarsw as arsw
        >>> city = arsw.synthetic_city(50)
        >>> euros = arsw.invert(city)
        >>> marks = arsw.invert(city.replace(floor_price=1.96 * city.floor_price))
        >>> halves = [(euros, city.x < 0), (marks, city.x >= 0)]
        >>> joined = arsw.join_cities(halves, city.travel_time, city.ids, population=6000)
        >>> round(float(joined.utility / euros.utility), 6)
        1.0
    """
    require_x64()
    if normalise not in RULES:
        raise InputError(f"normalise is {normalise!r}, but must be 'paper' or 'shared'.")
    if isinstance(ids, str) or not isinstance(ids, Iterable):
        raise InputError("ids must name the joined city's blocks, in the order of travel_time.")
    names = as_ids(ids) or ()
    check_order(labels_of(travel_time), "travel_time", names)
    pieces = checked_pieces(periods, names)
    scaled = in_one_unit(pieces, normalise)
    blocks = pd.concat(each.loc[piece.taken] for each, piece in zip(scaled, pieces, strict=True))
    blocks = blocks.loc[list(names)]
    called = {
        block: name
        for piece in pieces
        for block, name in zip(piece.blocks.index, piece.result.names or (), strict=False)
    }
    own = (*FUNDAMENTALS, *FACTOR_COLUMNS, "area", "workplace_amenity")
    given = Fundamentals(
        **{name: blocks[name].to_numpy() for name in own if name in blocks},
        **_coordinates(scaled, blocks.index),
        travel_time=travel_time,
        ids=names,
        names=[called.get(block) for block in names],
        assumed=tuple({name for piece in pieces for name in piece.result.assumed}),
    )
    first = pieces[0].result
    guess = {name: as_array(blocks[name].to_numpy(), name) for name in (*FUNDAMENTALS, *OUTCOMES)}
    if population is not None:
        guess["population"] = as_array(population, "population")
    found = solve(
        given,
        first.params,
        population=population,
        utility=utility,
        start=Equilibrium(**fields_of(first) | guess),
        tolerance=tolerance,
        max_steps=max_steps,
    )
    seen = ("floor_price", "workers", "residents", *FACTOR_COLUMNS)
    city = City(
        **{name: getattr(found, name) for name in seen},
        **location_of(found),
        travel_time=given.travel_time,
        check_times=False,
    )
    joined = dataclasses.replace(Inversion(**fields_of(found), city=city), origins=first.origins)
    has_wages = found.workplace_amenity is not None
    return dataclasses.replace(joined, observed_wages=found.wage) if has_wages else joined


def _coordinates(periods: list[pd.DataFrame], ids: pd.Index) -> dict[str, Any]:
    """From the period that places most blocks, and then from the others. Or none."""
    placed = sorted((each for each in periods if "x" in each), key=len, reverse=True)
    if not placed:
        return {}
    points = pd.concat(placed)[["x", "y"]].groupby(level=0).first().reindex(ids)
    return {} if points.isna().any(axis=None) else {name: points[name].to_numpy() for name in "xy"}
