"""Tables of blocks and of pairs, as text and in the formats of other programs."""

import gzip
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
from sample import Sample, unzipped

import jaxarsw as arsw
from jaxarsw.io.blocks.shock import read_factors
from jaxarsw.io.lodes import read_lodes

IDS = ["01", "02", "Süd"]
BLOCKS = pd.DataFrame({"id": IDS, "floor_price": [1.5, 2, 3], "workers": [1200, 0, 30]})
BLOCKS = BLOCKS.assign(residents=[400, 800, 30], area=2.5, x=[0, 900, 2000], y=5_800_000)
MINUTES = pd.DataFrame([[0, 9.5, 12], [9, 0, 7], [12, 8, 0]], pd.Index(IDS, name="id"), IDS)
PAIRS = MINUTES.rename_axis(index="from_id", columns="to_id").stack().rename("travel_time")


def checked(city):
    assert (np.asarray(city.travel_time) >= 0).all()
    assert np.isfinite([city.workers, city.residents]).all()


def as_blocks(name, **options):
    return lambda folder: checked(arsw.read_city(folder / name, MINUTES.to_numpy(), **options))


def as_times(name, **options):
    return lambda folder: checked(arsw.read_city(BLOCKS, folder / name, **options))


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def blocks():
    plain, german = BLOCKS.to_csv(index=False), BLOCKS.to_csv(index=False, sep=";", decimal=",")
    texts = [
        plain.replace("1200", '"1,200"'),
        ("sep=;\r\nCensus of 2006\r\n\r\n" + german).encode("cp1252"),
        plain.replace(",", "\t").encode("utf-16"),
    ]
    shock = {"a.csv": "id,name,amenity\n1,Mitte,1.1\nSüd,,0.9\n"}
    return [
        *(Sample(as_blocks("a.csv"), {"a.csv": text}) for text in texts),
        Sample(as_blocks("a.csv", blanks_as_zero=True), {"a.csv": plain}),
        Sample(as_blocks("a.csv.gz"), {"a.csv.gz": gzip.compress(plain.encode(), mtime=0)}),
        Sample(lambda folder: read_factors(folder / "a.csv", IDS), shock),
    ]


def pairs():
    texts = [
        PAIRS.to_csv(),
        PAIRS.to_csv(sep=";", decimal=",", header=["total_cost"]),
        MINUTES.to_csv(),
        MINUTES.assign(Remarks="ok").to_csv(sep="\t"),
        MINUTES.to_csv(header=False, index=False),
    ]
    flows = [PAIRS.rename("commuters").to_csv(), MINUTES.to_csv()]

    def commuters(folder):
        return arsw.read_flows(folder / "a.csv", MINUTES)

    return [Sample(as_times("a.csv"), {"a.csv": text}) for text in texts] + [
        Sample(commuters, {"a.csv": text}) for text in flows
    ]


def routers():
    seconds = (60 * MINUTES).to_numpy().tolist()
    points = [{"location": [13.4 + at / 99, 52.5], "distance": 40.0 * at} for at in range(3)]
    places = [dict(zip(("lon", "lat"), point["location"], strict=True)) for point in points]
    cells = [
        [{"from_index": home, "to_index": work, "time": time} for work, time in enumerate(row)]
        for home, row in enumerate(seconds)
    ]
    replies = [
        {"code": "Ok", "durations": seconds, "sources": points, "destinations": points},
        {"sources_to_targets": cells, "sources": places, "targets": places},
        {"sources_to_targets": {"durations": seconds}},
    ]
    return [Sample(as_times("a.json"), {"a.json": json.dumps(reply)}) for reply in replies]


def matlab():
    """Before version 7.3, whose bytes are parsed by the HDF5 library."""
    from matio import save_to_mat

    numbers = {name: BLOCKS[name].to_numpy() for name in BLOCKS.columns[1:]}
    plain = numbers | {"id": np.array(IDS, object), "tt": MINUTES.to_numpy(), "about": {"n": "3"}}
    files = [written(lambda file: scipy.io.savemat(file, plain))]
    objects = {"T": BLOCKS.astype({"id": object}), "note": np.array([["a"]], "T")}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.mat")
        save_to_mat(str(path), objects, version="v7", do_compression=False)
        files.append(path.read_bytes())
    samples = [Sample(as_blocks("a.mat"), {"a.mat": file}) for file in files]
    return [*samples, Sample(as_times("a.mat"), {"a.mat": files[0]})]


def binary():
    """Without HDF5, whose library can hang on a damaged attribute, out of Python's reach."""
    encoded = BLOCKS.astype({"id": "category"})
    sheet = unzipped("a.xlsx", io.BytesIO(written(lambda file: BLOCKS.to_excel(file, index=False))))
    return [
        Sample(as_times("a.npy"), {"a.npy": written(lambda file: np.save(file, MINUTES))}),
        Sample(as_times("a.parquet"), {"a.parquet": PAIRS.reset_index().to_parquet()}),
        Sample(as_blocks("a.dta"), {"a.dta": written(lambda f: encoded.to_stata(f, version=118))}),
        Sample(as_blocks("a.xlsx"), sheet, ("a.xlsx!xl/worksheets/sheet1.xml",)),
    ]


def other_models():
    """The tables of trade, migration, land use, sales and LODES."""
    trade = "exporter,importer,year,sector,trade,distance,rta\n" + "".join(
        f"{a},{b},2006,food,{9 if a == b else 2},300,0\n" for a in "AB" for b in "AB"
    )
    series = "year,theta_rural,theta_urban,population\n" + "".join(
        f"{1900 + 10 * at},{1.2**at:.2f},{1.3**at:.2f},{30 + at}\n" for at in range(4)
    )
    country = {
        "r.csv": "region,province,zone\nu,P,urban\nr,P,rural\nv,Q,urban\n",
        "d.csv": "origin,destination,distance\nu,r,10\nu,v,200\nr,v,190\n",
        "m.csv": "skill,origin,destination,workers\nhigh,P,u,5\nlow,Q,v,9\n",
    }
    sales = "block,price,lot_area,year,age\n" + "".join(
        f"{at % 2},{100 + at**2},50,{2005 + at // 4},3\n" for at in range(8)
    )
    codes = [f"06001400{tract}001007" for tract in "12"]
    lodes = {
        "od.csv": "w_geocode,h_geocode,S000\n"
        + "".join(f"{a},{b},3\n" for a in codes for b in codes),
        "x.csv": "tabblk2020,cty,ctyname,trct,blklatdd,blklondd\n"
        + "".join(f'{code},06001,"Alder County, CA",{code[:11]},37.7,-122.2\n' for code in codes),
    }
    return [
        Sample(lambda at: arsw.read_trade(at / "a.csv"), {"a.csv": trade}),
        Sample(lambda at: arsw.read_land_use(at / "a.csv"), {"a.csv": series}),
        Sample(
            lambda at: arsw.read_country(at / "r.csv", at / "d.csv", migrants=at / "m.csv"), country
        ),
        Sample(lambda at: arsw.block_prices(at / "a.csv", 2006), {"a.csv": sales}),
        Sample(lambda at: read_lodes([at / "od.csv"], [at / "x.csv"]), lodes),
    ]
