"""A network as JSON and named arrays. Saved fits hold this layout, so names here never change."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lsrem_jax.errors import InputError
from lsrem_jax.network import risk
from lsrem_jax.network.arrays import checked_shape
from lsrem_jax.network.cells import Cells, EventLog
from lsrem_jax.network.labels import checked_labels
from lsrem_jax.network.network import Network
from lsrem_jax.network.time.axis import Step, TimeAxis
from lsrem_jax.network.time.timeline import Timeline


def to_arrays(network: Network) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A JSON object and numeric arrays that hold all of a network."""
    timeline = network._timeline
    header = {
        "nodes": list(network.nodes),
        "directed": network.directed,
        "notes": list(network.notes),
        "row_name": network._row_name,
        "exposures": len(network.exposures),
        "time": {
            "kind": timeline.axis.kind,
            "unit_seconds": timeline.axis.unit,
            "zone": timeline.axis.zone,
            "span": [float(time) for time in timeline.span],
            "typical_length": timeline.typical,
            "step_kind": timeline.step.kind,
            "step_size": timeline.step.size,
        },
    }
    arrays: dict[str, Any] = {"edges": timeline.edges, "covered": timeline.covered}
    arrays |= {f"cell_{name}": part for name, part in network.cells._asdict().items()}
    arrays |= {f"exposure_{k}": factor for k, factor in enumerate(network.exposures)}
    arrays["observed"] = network.observed
    if network._log is not None:
        arrays |= {f"event_{name}": part for name, part in network._log._asdict().items()}
    return header, {name: array for name, array in arrays.items() if array is not None}


def from_arrays(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> Network:
    """The network that `to_arrays` took apart; `InputError` if the parts do not fit together."""
    try:
        network = _assembled(header, {name: np.asarray(arrays[name]) for name in arrays})
        _check(network)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(f"The stored network is damaged: {cause.rstrip('.')}.") from error
    return network


def _assembled(header: Mapping[str, Any], arrays: dict[str, np.ndarray]) -> Network:
    time = header["time"]
    start, end = time["span"]
    timeline = Timeline(
        TimeAxis(time["kind"], float(time["unit_seconds"]), time["zone"]),
        arrays["edges"],
        arrays["covered"],
        (float(start), float(end)),
        float(time["typical_length"]),
        Step(time["step_kind"], float(time["step_size"])),
    )
    log = None
    if "event_time" in arrays:
        needed = [arrays[f"event_{name}"] for name in ("time", "sender", "receiver")]
        log = EventLog(*needed, weight=arrays.get("event_weight"), row=arrays.get("event_row"))
    return Network(
        nodes=checked_labels(header["nodes"], len(header["nodes"])),
        directed=bool(header["directed"]),
        cells=Cells(*(arrays[f"cell_{name}"] for name in Cells._fields)),
        observed=arrays.get("observed"),
        exposures=tuple(arrays[f"exposure_{k}"] for k in range(header["exposures"])),
        notes=tuple(header["notes"]),
        _timeline=timeline,
        _log=log,
        _row_name=header["row_name"],
    )


def _check(network: Network) -> None:
    n, p, _ = shape = checked_shape(network.shape)
    if network.edges.shape != (n + 1,) or not (np.diff(network.edges) > 0).all():
        raise ValueError("its edges do not bound its intervals")
    positions = list(zip(network.cells, shape, strict=False))
    if network._log is not None:
        positions += [(network._log.sender, p), (network._log.receiver, p)]
    for index, length in positions:
        if index.dtype.kind != "i" or ((index < 0) | (index >= length)).any():
            raise ValueError("a cell lies outside it")
    for group in (network.cells, network._log or ()):
        if len({part.shape for part in group if part is not None}) > 1:
            raise ValueError("its arrays differ in length")
    for array in (network.observed, *network.exposures):
        if array is not None:
            risk.three_axes(array, shape, "a mask or an exposure")
