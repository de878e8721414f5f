"""What the benchmarks share: the command line, clocks, peak memory and the tables of results."""

import argparse
import json
import multiprocessing
import os
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import psutil
import scipy.linalg  # noqa: F401  (loads the BLAS whose threads are limited below)
from threadpoolctl import threadpool_limits

import lsrem_jax as ls

METHODS = ("variational", "ekf", "ukf")
#: The model that the paper simulates from.
PAPER_MODEL = {"family": "poisson", "effects": "1"}

_PROJECT = Path(__file__).resolve().parents[1]
_PACKAGES = ("lsrem-jax", "jax", "jaxlib", "numpy", "scipy", "pandas", "dynamax", "numpyro")


class Table:
    """The rows of one part. Each is printed and saved at once, so an interrupted run keeps them."""

    def __init__(self, stem: Path, description: str) -> None:
        self.stem, self.description = stem, description
        self.rows: list[dict[str, Any]] = []
        self.credits: dict[str, str] = {}

    def add(self, **row: Any) -> None:
        row = {name: np.asarray(value).item() for name, value in row.items()}
        self.rows.append(row)
        print("  ".join(f"{name}={_text(value)}" for name, value in row.items()), flush=True)
        self._save()

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows)

    def _save(self) -> None:
        facts = machine()
        rows = json.loads(self.frame().to_json(orient="records", double_precision=15))
        record = {"description": self.description, "machine": facts, "rows": rows}
        record |= {"credits": self.credits} if self.credits else {}
        self.stem.with_suffix(".json").write_text(json.dumps(record, indent=1), "utf-8")
        names = list(self.frame().columns)
        cells = [[_text(row.get(name)) for name in names] for row in self.rows]
        header = [[name.replace("_", " ") for name in names], ["---"] * len(names)]
        grid = "\n".join(f"| {' | '.join(line)} |" for line in header + cells)
        footer = "; ".join(f"{name} {value}" for name, value in facts.items())
        footer += "".join(f"\n\nData, {name}: {credit}" for name, credit in self.credits.items())
        self.stem.with_suffix(".md").write_text(
            f"{self.description}\n\n{grid}\n\n{footer}\n", "utf-8"
        )


Part = Callable[[Table, argparse.Namespace], None]


def command_line(description: str | None, parts: Mapping[str, Part]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--out", type=Path, default=_PROJECT / "benchmarks" / "out")
    return parser


def run(name: str, parts: Mapping[str, Part], parser: argparse.ArgumentParser) -> None:
    """Run the parts that were asked for. Quick results never overwrite full ones."""
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in parts]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(parts)}")
    folder = options.out / "quick" if options.quick else options.out
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", ls.ConvergenceWarning)  # the tables count these fits
    for part in options.parts or parts:
        description = " ".join((parts[part].__doc__ or "").split())
        print(f"\n{name} {part}: {description}", flush=True)
        table = Table(folder / f"{name}_{part}", description)
        seconds, _ = timed(parts[part], table, options)
        print(f"Wrote {table.stem}.* in {seconds:.0f} s", flush=True)


def positive(text: str) -> int:
    """An option's value that must be a whole number above zero."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def use_local_data() -> None:
    """Unless `LSREM_DATA` is set, read the data sets from ../shared/data if that exists."""
    if (folder := _PROJECT.parent / "shared" / "data").is_dir():
        os.environ.setdefault("LSREM_DATA", str(folder))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine() -> dict[str, Any]:
    """The device, the processor and the versions behind a measurement."""
    facts = {
        "device": jax.devices()[0].device_kind,
        "devices": jax.local_device_count(),
        "cpu": _system_entry("/proc/cpuinfo", "model name") or platform.processor(),
        "cores": cores(),
        "python": platform.python_version(),
    }
    for package in _PACKAGES:
        if found := next(iter(metadata.distributions(name=package)), None):
            facts[package] = found.version
    return facts


def timed(function: Callable, *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    """The seconds that a call takes, the device's work included, and its result."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **keywords))
    return time.perf_counter() - began, result


def best_time(function: Callable[[], Any], budget: float = 1.0) -> tuple[float, Any]:
    """The shortest of as many calls as start within `budget` seconds. Compile beforehand."""
    deadline = time.perf_counter() + budget
    best, result = timed(function)
    while time.perf_counter() < deadline:
        best = min(best, timed(function)[0])
    return best, result


def best_threads(function: Callable[[], Any], budget: float = 1.0) -> tuple[float, int, Any]:
    """`best_time` with one BLAS thread or one for each core: seconds, threads and result."""
    trials = []
    for threads in sorted({1, cores()}):
        with threadpool_limits(threads, user_api="blas"):
            seconds, result = best_time(function, budget)
        trials.append((seconds, threads, result))
    return min(trials, key=lambda trial: trial[0])


def side_by_side(function: Callable, jobs: Iterable[Any]) -> Iterator[Any]:
    """`map` for work that is not timed. On a CPU a small fit uses one core, so each gets one."""
    workers = cores() if jax.default_backend() == "cpu" else 1
    with threadpool_limits(1, user_api="blas"), ThreadPoolExecutor(workers) as pool:
        yield from pool.map(function, jobs)


def in_fresh_process(function: Callable, *arguments: Any) -> Any:
    """Call a module's function where nothing is compiled yet and no memory has been used."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_memory() -> dict[str, float]:
    """The most that this process has held, in GB, and the same for an accelerator."""
    # On Linux `ru_maxrss` starts from the parent's peak, while VmHWM is the process's own.
    if entry := _system_entry("/proc/self/status", "VmHWM"):
        peak = 1024 * int(entry.split()[0])
    elif sys.platform == "win32":
        peak = psutil.Process().memory_info().peak_wset
    else:
        import resource  # Windows lacks it, and psutil knows the peak only there

        unit = 1 if sys.platform == "darwin" else 1024
        peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return {"peak_gb": peak / 1e9} | ({"device_peak_gb": on_device / 1e9} if on_device else {})


def _system_entry(path: str, key: str) -> str | None:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(key)), None)


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    return str(value)
