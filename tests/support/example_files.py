"""The files that the manual's examples name, made for one small city."""

import geopandas
import h5py
import numpy as np
import pandas as pd

import jaxarsw as arsw

CITY_FILE = 'format = 1\nblocks = "blocks.csv"\nminutes = "minutes.csv"\nflows = "flows.csv"\n'


def write_example_files(folder):
    city, rng = arsw.synthetic_city(300), np.random.default_rng(0)
    blocks, ids, minutes = city.to_frame(), city.index, np.asarray(city.travel_time)
    blocks.to_csv(folder / "blocks.csv")
    for name, matrix in (("minutes.csv", minutes), ("rail.csv", 0.9 * minutes)):
        pd.DataFrame(matrix, ids, ids).to_csv(folder / name, float_format="%.2f")
    with h5py.File(folder / "skims.omx", "w") as file:
        file.attrs["OMX_VERSION"] = "0.2"
        file["data/car_am"] = 60 * minutes
        file["lookup/id"] = np.array(ids, dtype="S")

    index = pd.MultiIndex.from_product([ids, ids], names=["from_id", "to_id"])
    times = pd.Series((60 * minutes).round().astype(int).ravel(), index, name="travel_time")
    times.to_csv(folder / "times.csv")
    flows = pd.Series(rng.poisson(20 * np.exp(-0.1 * minutes)).ravel(), index, name="commuters")
    flows.to_csv(folder / "flows.csv")
    trips = flows.rename("trips").rename_axis(["home", "work"]).reset_index()
    trips.to_parquet(folder / "trips.parquet")
    (folder / "city.toml").write_text(CITY_FILE)

    # In UTM zone 16, this puts the centre in Chicago.
    points = geopandas.points_from_xy(blocks.x + 447_700, blocks.y + 4_636_600, crs=32616)
    shapes = geopandas.GeoDataFrame({"id": ids}, geometry=points.buffer(40))
    for name in ("blocks.gpkg", "tracts.gpkg"):
        shapes.to_file(folder / name)

    sales = {
        "block": np.repeat(ids, 4),
        "price": rng.lognormal(12, 0.2, 1200),
        "lot_area": 500,
        "year": rng.integers(2005, 2008, 1200),
    }
    pd.DataFrame(sales).to_csv(folder / "sales.csv", index=False)
