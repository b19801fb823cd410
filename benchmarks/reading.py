"""Time and memory of reading a large matrix of travel times, beside pandas."""

import argparse
import gzip
import tempfile
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

from jaxarsw import DataNotice
from jaxarsw.io.pairs.minutes import read_travel_times

from .timing import alone, peak_gigabytes, print_table, progress

FILES = ("matrix.npy", "wide.parquet", "long.parquet", "long.csv", "long.csv.gz")
_ROWS = 100
_CHUNK = 2_000_000


def _ids(size: int) -> list[str]:
    return [f"{number:05d}" for number in range(size)]


def _weighted_sum(minutes: np.ndarray) -> float:
    """It changes if rows or columns change places."""
    weights = np.arange(1.0, len(minutes) + 1)
    return float(weights @ minutes @ np.sqrt(weights))


def write(path: Path, city: Path | None, blocks: int) -> tuple[int, float]:
    """The matrix, with two decimals. Returns its size and its weighted sum."""
    random = np.random.default_rng(0)
    minutes = np.load(city)["travel_time"] if city else random.uniform(1, 90, (blocks, blocks))
    minutes.round(2, out=minutes)
    size, ids = len(minutes), _ids(len(minutes))
    if path.exists():
        pass
    elif path.name == "matrix.npy":
        np.save(path, minutes)
    elif path.name == "wide.parquet":
        pd.DataFrame(minutes, ids, ids, copy=False).to_parquet(path)
    else:
        schema = pa.schema({"from_id": pa.string(), "to_id": pa.string(), "minutes": pa.float64()})
        unquoted = csv.WriteOptions(quoting_style="none")
        with (
            gzip.open(path, "wb", 1) if path.suffix == ".gz" else path.open("wb") as file,
            parquet.ParquetWriter(file, schema)
            if path.suffix == ".parquet"
            else csv.CSVWriter(file, schema, write_options=unquoted) as writer,
        ):
            for start in range(0, size, _ROWS):
                times = minutes[start : start + _ROWS].ravel()
                ends = np.divmod(start * size + np.arange(len(times)), size)
                writer.write_table(pa.table([*map(pa.array(ids).take, ends), times], schema=schema))
    return size, _weighted_sum(minutes)


def with_pandas(path: Path, ids: list[str]) -> np.ndarray:
    """Long tables in chunks, since a pivot of the whole would not fit. Nothing is checked."""
    if path.name == "matrix.npy":
        return np.load(path)
    if path.name == "wide.parquet":
        return pd.read_parquet(path).loc[ids, ids].to_numpy()
    ends = ["from_id", "to_id"]
    if path.suffix == ".parquet":
        batches = parquet.ParquetFile(path, read_dictionary=ends).iter_batches(_CHUNK)
        chunks = (batch.to_pandas() for batch in batches)
    else:
        types = dict.fromkeys(ends, pd.CategoricalDtype(ids))
        chunks = pd.read_csv(path, dtype=types, chunksize=_CHUNK)
    minutes = np.full((len(ids), len(ids)), np.inf)
    for chunk in chunks:
        homes, works = (chunk[end].cat.set_categories(ids).cat.codes for end in ends)
        minutes[homes, works] = chunk["minutes"]
    return minutes


READERS = {"jaxarsw": read_travel_times, "peer": with_pandas}


def measure(reader: str, path: Path, size: int) -> tuple[float, float, float]:
    warnings.simplefilter("ignore", DataNotice)
    start = perf_counter()
    minutes = READERS[reader](path, _ids(size))
    return perf_counter() - start, peak_gigabytes(), _weighted_sum(minutes)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reading", description=__doc__)
    parser.add_argument("city", nargs="?", type=Path, help="an .npz file with travel_time")
    parser.add_argument("--blocks", type=int, default=12_309, help="of a random matrix instead")
    parser.add_argument("--files", nargs="+", choices=FILES, default=FILES)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep and reuse the files")
    arguments, rows = parser.parse_args(), []
    for name in arguments.files:
        with tempfile.TemporaryDirectory() as scratch:
            path = (arguments.keep or Path(scratch)) / name
            progress(f"writing {name}")
            size, expected = alone(write, path, arguments.city, arguments.blocks)
            rows.append([name, f"{path.stat().st_size / 1e9:.2f}"])
            for reader in READERS:
                seconds, peak, found = alone(measure, reader, path, size)
                np.testing.assert_allclose(found, expected, rtol=1e-12)
                rows[-1] += [f"{seconds:.1f}", f"{peak:.1f}"]
                progress(f"{reader}: {seconds:.1f} s, {peak:.1f} GB")
    print_table(
        f"Reading {size:,} blocks",
        ["File", "Size (GB)", "jaxarsw (s)", "Peak (GB)", "Peer (s)", "Peak (GB)"],
        rows,
        "Each is one run in a fresh process, with the file in the system's cache.",
    )


if __name__ == "__main__":
    main()
