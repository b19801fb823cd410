"""Put the fundamentals of several periods into the units of the first (supplement A.3.1.5)."""

import numpy as np
import pandas as pd

from ...errors import InputError, notice
from ..params import Params
from .pieces import FUNDAMENTALS, OUTCOMES, Piece

RULES = ("paper", "shared")
# In logs: a gap between periods that deserves a notice, and one that no block's land can show.
_NOTABLE, _OTHER_LAND = 0.02, 0.1
# A city that has grown or shrunk by more than this factor is counted in another unit.
_OTHER_COUNT = 30


def in_one_unit(pieces: list[Piece], rule: str) -> list[pd.DataFrame]:
    """All blocks of each piece. A later piece is compared with all that come before it."""
    params, scaled = pieces[0].result.params, [pieces[0].blocks]
    for piece in pieces[1:]:
        known = pd.concat(scaled).groupby(level=0, sort=False).first()
        blocks = piece.blocks.copy()
        land = _unit_of_land(known, piece, params)
        blocks["area"] *= land
        if rule == "paper":
            factors = _by_own_means(scaled[0], blocks, land, params)
        else:
            factors = _by_shared_blocks(known, piece)
        scaled.append(blocks.assign(**{name: blocks[name] * factors[name] for name in factors}))
        if rule == "paper":
            _report_gaps(known, scaled[-1], piece.name)
    return scaled


def _by_own_means(
    first: pd.DataFrame, blocks: pd.DataFrame, land: float, p: Params
) -> dict[str, float]:
    """Prices, wages and amenities get the geometric means of the first period's."""

    def ratio(name: str) -> float:
        # An empty block may carry a price, at which nothing is let.
        own, its = (each[name][each["floor_space"] > 0] for each in (first, blocks))
        return float(np.exp(np.log(own[own > 0]).mean() - np.log(its[its > 0]).mean()))

    price, wage, amenity = map(ratio, ("floor_price", "wage", "amenity"))
    productivity = price ** (1 - float(p.alpha)) * wage ** float(p.alpha)  # zero profit (48)
    return {
        "floor_price": price,
        "wage": wage,
        "productivity": productivity,
        "amenity": amenity,
        "production_fundamentals": productivity * land ** float(p.lambda_),
        "residential_fundamentals": amenity * land ** float(p.eta),
        "floor_space": wage / price,
    }


def _by_shared_blocks(known: pd.DataFrame, piece: Piece) -> dict[str, float]:
    """On the blocks that both have, every geometric mean becomes the earlier one."""
    names = [n for n in (*FUNDAMENTALS, *OUTCOMES, "workplace_amenity") if n in piece.blocks]
    factors = {name: np.exp(_log_gaps(known, piece.blocks, name).mean()) for name in names}
    if np.isnan(list(factors.values())).any():
        raise InputError(
            f'normalise="shared" needs blocks with jobs and blocks with residents that are both in '
            f"{piece.name} and in an earlier one. Put a period that covers both sides first, or "
            'use normalise="paper".'
        )
    return factors


def _log_gaps(known: pd.DataFrame, blocks: pd.DataFrame, name: str) -> pd.Series:
    """Earlier over later, where both are positive."""
    old, new = known[name].align(blocks[name], join="inner")
    both = (old > 0) & (new > 0)
    return np.log(old[both] / new[both])


def _unit_of_land(known: pd.DataFrame, piece: Piece, params: Params) -> float:
    """Land does not change, so the blocks that two periods share reveal a change in its unit."""
    gaps = _log_gaps(known, piece.blocks, "area")
    if gaps.empty:
        return 1.0
    if (params.lambda_ or params.eta) and (gaps - gaps.median()).abs().median() > _OTHER_LAND:
        raise InputError(
            f"Most of the {len(gaps):,} blocks that {piece.name} shares with an earlier one have "
            "another area there, in any unit. Check that an id means the same block in every "
            "period, and that each has its true areas."
        )
    return float(np.exp(gaps.median()))


def _report_gaps(known: pd.DataFrame, blocks: pd.DataFrame, name: str) -> None:
    """Say how far the paper's rule has moved the blocks that the periods share."""
    people = _log_gaps(known, blocks, "residents")
    if people.empty:
        notice(
            f"No inhabited block is both in {name} and in an earlier one, so nothing ties their "
            "levels together. Both are given the same geometric means of floor prices, wages and "
            "amenities, and must count people and land in the same units."
        )
        return
    if abs(people.mean()) > np.log(_OTHER_COUNT):
        raise InputError(
            f"The blocks that {name} shares with an earlier one have {np.exp(-people.mean()):.3g} "
            "times as many residents there. Count people in one unit, or use "
            'normalise="shared", which needs none.'
        )
    gaps = {each: -_log_gaps(known, blocks, each).mean() for each in FUNDAMENTALS}
    notable = [each for each, gap in gaps.items() if abs(gap) > _NOTABLE]
    if notable:
        changes = ", ".join(f"{n.replace('_', ' ')} {np.expm1(gaps[n]):+.1%}" for n in notable)
        notice(
            f"Each period is normalised by its own means, as in the Berlin paper. The blocks that "
            f"{name} shares with an earlier one then differ on average ({changes}), and the blocks "
            'that it brings carry the same gap. If that is no real change, use normalise="shared".'
        )
