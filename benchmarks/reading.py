"""Time and memory of reading and binning a large CSV, against `pandas.read_csv` alone.

    python -m benchmarks.reading --events 24000000

Each contender runs in a fresh process, by turns, and the best time counts. Imports are not timed.
"""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from lsrem_jax.reading.reader import read_events

FIRST, YEARS = 946_684_800, 20  # from the year 2000


def write_events(path: Path, events: int, nodes: int, labels: str, times: str) -> None:
    """Unsorted events with uniform times, among nodes of very unequal activity."""
    random = np.random.default_rng(0)
    form = {"short": "n{}", "long": "person.{}@example.org"}[labels]
    names = pd.Index([form.format(k) for k in range(nodes)])
    share = 1 / np.arange(10, nodes + 10)
    for done in range(0, events, 500_000):
        size = min(500_000, events - done)
        sender = random.choice(nodes, size, p=share / share.sum())
        receiver = random.choice(nodes, size, p=share / share.sum())
        seconds = FIRST + random.integers(0, YEARS * 365 * 86400, size)
        stamps = {
            "unix": seconds,
            "iso": seconds.astype("datetime64[s]"),
            "year": 2000 + (seconds - FIRST) // (365 * 86400),
        }[times]
        frame = pd.DataFrame({"sender": names[sender], "receiver": names[receiver], "time": stamps})
        frame.to_csv(path, mode="a", header=not done, index=False)


def measure(contender: str, path: Path) -> dict[str, float]:
    """Seconds, peak memory, and the number of rows accounted for."""
    start, cpu_start = time.perf_counter(), time.process_time()
    events = network = None
    if contender == "pandas":
        rows = len(pd.read_csv(path))
    else:
        events = read_events(path)
        network = events.to_network("1Y")
        rows = network.cells.value.sum()
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    if events is not None:
        rows += events.describe()["self_loops"]
    return {"seconds": seconds, "cpu_seconds": cpu_seconds, "peak_gb": peak / 1e9, "rows": rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=3_000_000)
    parser.add_argument("--nodes", type=int, default=1000)
    parser.add_argument("--labels", choices=["short", "long"], default="short")
    parser.add_argument("--times", choices=["unix", "iso", "year"], default="unix")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--json", type=Path, help="also write the results to this file")
    options = parser.parse_args()

    runs: dict[str, list[dict[str, float]]] = {"pandas": [], "lsrem": []}
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        path = Path(folder) / "events.csv"
        pool.apply(
            write_events, (path, options.events, options.nodes, options.labels, options.times)
        )
        megabytes = path.stat().st_size / 1e6
        for _ in range(options.repeats):
            for contender, results in runs.items():
                results.append(pool.apply(measure, (contender, path)))
                assert results[-1]["rows"] == options.events, "rows were lost"

    best = {name: min(results, key=lambda run: run["seconds"]) for name, results in runs.items()}
    ratio = best["lsrem"]["seconds"] / best["pandas"]["seconds"]
    machine = f"{platform.machine()}, {os.cpu_count()} cores, pandas {pd.__version__}"
    print(f"{options.events:,} events, {options.nodes:,} nodes, {megabytes:,.0f} MB; {machine}")
    print(pd.DataFrame(best).T.drop(columns="rows").round(2).to_string())
    print(f"Reading and binning take {ratio:.2f} times as long as pandas.read_csv.")
    if options.json:
        settings = {name: value for name, value in vars(options).items() if name != "json"}
        results = {**settings, "machine": machine, "ratio": ratio, **best}
        options.json.write_text(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
