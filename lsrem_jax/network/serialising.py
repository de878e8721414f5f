"""A network as JSON and named arrays. Saved fits use this format, so its keys never change."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from lsrem_jax.common.labels import checked_labels
from lsrem_jax.errors import InputError
from lsrem_jax.network import risk
from lsrem_jax.network.arrays import checked_shape
from lsrem_jax.network.base import AnyNetwork, NetworkBase
from lsrem_jax.network.bypair import ByPair
from lsrem_jax.network.cells import Entries, EventLog
from lsrem_jax.network.lazy import HeldOut, Listed, Piece, Product, SharedTime, whole
from lsrem_jax.network.modes import MODE_NAMES, checked_names
from lsrem_jax.network.time.axis import Step, TimeAxis
from lsrem_jax.network.time.timeline import Timeline

_LAZY = {
    "held_out": HeldOut,
    "listed": Listed,
    "overlap": SharedTime,
    "piece": Piece,
    "product": Product,
}


def to_arrays(network: NetworkBase) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A JSON object and numeric arrays that hold all of a network."""
    timeline = network._timeline
    header: dict[str, Any] = {
        "nodes": list(network.nodes),
        "directed": network.directed,
        "mode_names": list(network.mode_names),
        "notes": list(network.notes),
        "row_name": network._row_name,
        "exposures": len(network.exposures),
        "presence_stated": network._presence_stated,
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
    arrays["modes"] = network.modes
    factors = {f"exposure_{k}": factor for k, factor in enumerate(network.exposures)}
    for name, factor in (factors | {"observed": network.observed}).items():
        if isinstance(factor, ByPair):
            header.setdefault("lazy", {})[name] = _described(factor, name, arrays)
        else:
            arrays[name] = factor
    for prefix, log in (("event", network._log), ("history", network._history)):
        if log is not None:
            arrays |= {f"{prefix}_{name}": part for name, part in log._asdict().items()}
    return header, {name: array for name, array in arrays.items() if array is not None}


def _described(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    """A lazy array, or one of its fields, as JSON. Plain arrays in it are added to `arrays`."""
    if type(value) in _LAZY.values():
        keys = Piece._fields if isinstance(value, Piece) else [x.name for x in fields(value)]
        parts = {key: _described(getattr(value, key), f"{name}_{key}", arrays) for key in keys}
        return {"kind": next(kind for kind in _LAZY if _LAZY[kind] is type(value)), **parts}
    if isinstance(value, tuple):
        return [_described(item, f"{name}_{k}", arrays) for k, item in enumerate(value)]
    if isinstance(value, np.ndarray | ByPair):
        arrays[name] = whole(value)
        return name
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, dict):
        parts = {key: _restored(part, arrays) for key, part in value.items() if key != "kind"}
        return _LAZY[value["kind"]](**parts)
    if isinstance(value, list):
        return tuple(_restored(item, arrays) for item in value)
    return arrays[value] if isinstance(value, str) else value


def from_arrays(
    cls: type[AnyNetwork], header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> AnyNetwork:
    """The inverse of `to_arrays`. It raises `InputError` if the parts are inconsistent."""
    try:
        network = _assembled(cls, header, {name: np.asarray(arrays[name]) for name in arrays})
        _check(network)
    except (AttributeError, KeyError, IndexError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(f"The stored network is damaged: {cause.rstrip('.')}.") from error
    return network


def _assembled(
    cls: type[AnyNetwork], header: Mapping[str, Any], arrays: dict[str, np.ndarray]
) -> AnyNetwork:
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
    factors = arrays | {name: _restored(x, arrays) for name, x in header.get("lazy", {}).items()}
    return cls(
        nodes=checked_labels(header["nodes"], len(header["nodes"])),
        directed=bool(header["directed"]),
        cells=Entries(*(arrays[f"cell_{name}"] for name in Entries._fields)),
        observed=factors.get("observed"),
        exposures=tuple(factors[f"exposure_{k}"] for k in range(header["exposures"])),
        notes=tuple(header["notes"]),
        _timeline=timeline,
        _log=_log("event", arrays),
        _row_name=header["row_name"],
        modes=arrays.get("modes"),
        mode_names=checked_names(header.get("mode_names", MODE_NAMES)),
        _history=_log("history", arrays),
        _presence_stated=bool(header.get("presence_stated", False)),
    )


def _log(prefix: str, arrays: dict[str, np.ndarray]) -> EventLog | None:
    if f"{prefix}_time" not in arrays:
        return None
    time, sender, receiver = (arrays[f"{prefix}_{name}"] for name in EventLog._fields[:3])
    weight, row = (arrays.get(f"{prefix}_{name}") for name in EventLog._fields[3:5])
    return EventLog(time, sender, receiver, weight, row)


def _check(network: NetworkBase) -> None:
    n, p, _ = shape = checked_shape(network.shape)
    if network.edges.shape != (n + 1,) or not (np.diff(network.edges) > 0).all():
        raise ValueError("its edges do not bound its intervals")
    positions = list(zip(network.cells, shape, strict=False))
    logs = [log for log in (network._log, network._history) if log is not None]
    positions += [(index, p) for log in logs for index in (log.sender, log.receiver)]
    if network.modes is not None and (
        network.modes.shape != (p,) or set(network.modes.tolist()) != {0, 1}
    ):
        raise ValueError("its modes do not fit its nodes")
    for index, length in positions:
        if index.dtype.kind != "i" or ((index < 0) | (index >= length)).any():
            raise ValueError("a cell lies outside it")
    for group in (network.cells, *logs):
        if len({part.shape for part in group if part is not None}) > 1:
            raise ValueError("its arrays differ in length")
    for array in (network.observed, *network.exposures):
        if isinstance(array, ByPair):
            if array.shape not in (shape, (1, p, p)):
                raise ValueError("a mask or an exposure does not fit it")
            array.on_pairs(np.arange(p), np.arange(p)[::-1])
        elif array is not None:
            risk.three_axes(array, shape, "a mask or an exposure")
