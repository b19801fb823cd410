"""Join the links of a drawn line into rides from station to station."""

import numpy as np
import pandas as pd

from ..tables.formats import need


def between_stations(links: pd.DataFrame, source: str) -> pd.DataFrame:
    """One-way links, run together wherever a line neither stops nor forks, each with its shape.

    Without this a link's value would depend on where the layer happens to be cut into pieces.
    """
    links = links[links.start != links.end].reset_index(drop=True)
    following = _following(links)
    rides = []
    for first in np.setdiff1d(links.index, following).tolist():
        rides.append(ride := [first])
        while following[ride[-1]] >= 0:
            ride.append(following[ride[-1]])
    paths = [
        path[::-1] if back else path for path, back in zip(links.path, links.back, strict=True)
    ]
    line, minutes = need("shapely", source).LineString, links.minutes.to_numpy()
    last = [ride[-1] for ride in rides]
    return (
        links.loc[[ride[0] for ride in rides]]
        .assign(end=links.end[last].to_numpy(), alight=links.alight[last].to_numpy())
        .assign(minutes=[minutes[ride].sum() for ride in rides])
        .assign(shape=[line(np.vstack([paths[at] for at in ride])) for ride in rides])
        .reset_index(drop=True)
    )


def _following(links: pd.DataFrame) -> np.ndarray:
    """For each link that ends at a plain joint, the one link onward. For the others, −1."""
    ends = links.filter(["service", "start", "end", "alight"]).reset_index(names="link")
    pairs = ends[~ends.alight].merge(
        ends, left_on=["service", "end"], right_on=["service", "start"], suffixes=("", "_next")
    )
    pairs = pairs[pairs.start != pairs.end_next]
    is_fork = pairs.link.duplicated(keep=False) | pairs.link_next.duplicated(keep=False)
    following = np.full(len(links), -1)
    following[pairs.link[~is_fork]] = pairs.link_next[~is_fork]
    return following
