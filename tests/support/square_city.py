"""Four blocks at the corners of a square, and layers drawn over them."""

import geopandas as gpd
import numpy as np
import pandas as pd
from shapely import LineString, Point
from small_networks import ORIGIN, UTM

import jaxarsw as arsw

CORNERS = ORIGIN + np.array([(0, 0), (5000, 0), (5000, 5000), (0, 5000)])
BLOCKS = pd.DataFrame({"id": ["a", "007", "=1+1", "d"], "x": CORNERS[:, 0], "y": CORNERS[:, 1]})
BUS = 300 / 14.3  # minutes for one side


def layer(shapes, **columns):
    drawn = [LineString(ORIGIN + s) if np.ndim(s) == 2 else Point(ORIGIN + s) for s in shapes]
    return gpd.GeoDataFrame(columns, geometry=drawn, crs=UTM)


def times(**network):
    return arsw.travel_times(BLOCKS, crs=UTM, **network).minutes
