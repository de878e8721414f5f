"""Batches on the present device, such as a GPU: every method, in both precisions.

    python -m benchmarks.device [speed] [traffic] [--members 512] [--nodes 10] [--quick]

The data are the scenario's, with n = 100. `traffic` only counts, so it needs no GPU.
"""

from argparse import Namespace

import lsrem_jax as ls
from benchmarks import harness, programs
from benchmarks.harness import METHODS, PAPER_MODEL, Table
from benchmarks.samples import sample
from lsrem_jax.engine import backend


def speed(table: Table, options: Namespace) -> None:
    """The time to compile a batch, and to run each of its fits."""
    samples = _samples(options)
    for method in METHODS[:1] if options.quick else METHODS:
        for dtype in ("float64", "float32"):
            rows = ls.compare(samples, method, dtype=dtype, **PAPER_MODEL)
            table.add(
                method=method,
                dtype=dtype,
                members=len(rows),
                compile_seconds=rows.compile_seconds.sum(),
                ms_per_fit=1e3 * rows.run_seconds.mean(),
                median_iterations=rows.iterations.median(),
                converged=rows.converged.sum(),
                kl=rows.kl.mean(skipna=False),
                **harness.peak_memory(),
            )


def traffic(table: Table, options: Namespace) -> None:
    """What a batch asks of a device, under the choices for a CPU and those for a GPU.

    Steps are the loop trips and rounds of one iteration that must follow one another. Launches are
    calls of compiled programs.
    """
    networks = [truth.network for truth in _samples(options)]
    for name, choices in {"cpu": backend.CPU, "accelerator": backend.ACCELERATOR}.items():
        for method in METHODS[:1] if options.quick else METHODS:
            model = {"method": method, **PAPER_MODEL}
            with backend.forced(choices):
                steps = programs.sequential_steps(networks[0], **model)
                with programs.counting() as counts:
                    fits = ls.fit_batch(networks, chunk_size=len(networks), **model)
            table.add(
                choices=name,
                method=method,
                members=len(fits),
                most_iterations=max(fit.iterations for fit in fits),
                steps_per_iteration=steps,
                sequential_steps=steps * counts["serial_iterations"],
                **counts,
            )


def _samples(options: Namespace) -> list[ls.Simulation]:
    members, shape = (3, (5, 10)) if options.quick else (options.members, (options.nodes, 100))
    return [sample(*shape, replicate=k) for k in range(members)]


PARTS = {"speed": speed, "traffic": traffic}

if __name__ == "__main__":
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument("--members", type=harness.positive, default=512)
    parser.add_argument("--nodes", type=harness.positive, default=10)
    harness.run("device", PARTS, parser)
