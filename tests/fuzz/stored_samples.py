"""The package's own formats: saved results, and the files of cities, studies and parameters."""

import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sample import Sample, unzipped

import jaxarsw as arsw
from jaxarsw.io.params import read_params
from jaxarsw.io.results.encode import summary_json, table_csv
from jaxarsw.io.results.estimate_summary import read_estimate
from jaxarsw.io.results.runs import read_run
from jaxarsw.io.study import read_study
from jaxarsw.report.page import page

STORED = Path(__file__).parents[1] / "stored"


def loaded(folder):
    result = arsw.load(folder / "saved.zip")
    return result.summary(), result.to_frame(), str(result)


def saved():
    blocks = pd.DataFrame({"id": ["a", "b"], "x": [1000, 6000], "y": [0, 0]})
    commuters = np.array([[9, 3, 1], [2, 8, 4], [1, 5, 7]])
    results = [arsw.travel_times(blocks), arsw.gravity(commuters, 20 / commuters)]
    archives = [path.read_bytes() for path in sorted(STORED.glob("*.zip"))]
    with tempfile.TemporaryDirectory() as folder:
        for result in results:
            result.save(path := Path(folder, "saved.zip"))
            archives.append(path.read_bytes())
    samples = [Sample(loaded, {"saved.zip": archives[-1]})]
    for archive in archives:
        files = unzipped("saved.zip", io.BytesIO(archive))
        samples.append(Sample(loaded, files, (*list(files)[:1], "saved.zip!result.json")))
    return samples + run_folders()


def run_folders():
    """What `jaxarsw report` and `jaxarsw sensitivity --estimate` read."""
    run = read_run(STORED / "counterfactual-1.zip")
    about = {"command": "counterfactual", "inputs": {}, "notices": ["A notice."], "csv_format": 2}
    files = {"summary.json": summary_json(run.summary | about), "blocks.csv": table_csv(run.table)}
    estimate = summary_json(arsw.load(STORED / "estimate-1.zip").summary())
    return [
        Sample(lambda folder: page(read_run(folder), None, None), files),
        Sample(lambda folder: read_estimate(folder / "summary.json"), {"summary.json": estimate}),
    ]


DATA = {
    "b.csv": "id,rent,workers,residents,area,wage,distance,zone\n"
    + "".join(f"{at},{9 - at},{at},{5 - at},2,{at}.5,{at}00,{at // 3}\n" for at in range(1, 5)),
    "t.csv": "id,1,2,3,4\n1,3,9,12,20\n2,9,3,8,12\n3,12,8,3,9\n4,20,12,9,3\n",
}
PERIOD = 'blocks = ["b.csv"]\nminutes = "t.csv"\ncolumns = { floor_price = "rent" }\n'
CITY = f"""format = 1
{PERIOD}unit = "minutes"
round_trip = false
unreachable = 999
within_zone = "area"
crs = "EPSG:3068"
wages = "wage"
flows = "t.csv"
flow_weight = 0.5
[flow_options]
workplaces_in_rows = true
[parameters]
lambda = 0.05
"""
STUDY = f"""format = 1
free = ["nu", "lambda"]
weighting = "two-step"
own_block = false
conley = 500
[periods.before]
{PERIOD}[periods.after]
{PERIOD}[[episodes]]
name = "division"
before = "before"
after = "after"
distance = "distance"
cells = 2
[targets]
period = "after"
short_commute_share = 0.45
log_wage_variance = 0.05
threshold = 15
[start]
nu = 0.1
[bounds]
lambda = [0, 0.5]
[restrictions.none]
lambda = 0
"""


def toml():
    readers = {
        CITY: lambda folder: arsw.read_observed(folder / "a.toml").city,
        STUDY: lambda folder: read_study(folder / "a.toml").load(),
        "nu = 0.09\nlambda = 0\nown_block = true\n": lambda folder: read_params(folder / "a.toml"),
    }
    return [Sample(read, DATA | {"a.toml": text}, ("a.toml",)) for text, read in readers.items()]
