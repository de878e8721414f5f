"""A covariate given as an array, whose entries follow a network's intervals and nodes."""

from typing import Literal

import numpy as np

from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.covariates.covariate import Covariate
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network

Scope = Literal["global", "node", "dyad"]
_SHAPES = (
    "(p,) or (n, p) for nodes, (p, p) or (n, p, p) for pairs, (n,) for intervals, or three axes "
    "that broadcast to (n, p, p)"
)


def from_array(
    name: str,
    values: np.ndarray,
    levels: tuple[str, ...] | None,
    network: Network,
    of_nodes: bool,
    known: Covariate | None = None,
) -> Covariate:
    """Convert an array to the `Covariate` that a table of the same values would give.

    Args:
        values, levels: As in `Covariate`, but in the array's own shape.
        of_nodes: Whether the formula uses it as a covariate of nodes, as in `same(x)`.
        known: The same covariate in an earlier fit, if there is one. The array may then extend
            beyond the network's last interval.
    """
    scope, values = _with_three_axes(name, values, network, of_nodes, known)
    steps, p = len(values), len(network.nodes)
    symmetric = scope == "dyad" and (not network.directed or bool(known and known.symmetric))
    if scope == "dyad":
        remedy = "Use fewer nodes, or a table of the pairs that differ from the rest, with fill="
        require_memory(48.0 * steps * p**2, f"The covariate {name!r}", remedy)
        values = np.broadcast_to(values, (steps, p, p))
        sender, receiver = np.triu_indices(p, 1) if symmetric else network.pairs()
        if symmetric:
            _require_symmetry(name, values, network)
        keys, values = sender.astype(np.int64) * p + receiver, values[:, sender, receiver]
    else:
        values = values.reshape(steps, -1)
        keys = np.arange(values.shape[1], dtype=np.int64)
    times = np.append(-np.inf, network.edges[1:steps])
    rows = keys.repeat(steps), np.tile(times, len(keys)), values.T.ravel()
    return Covariate(name, scope, *rows, levels, symmetric)


def _with_three_axes(
    name: str, values: np.ndarray, network: Network, of_nodes: bool, known: Covariate | None
) -> tuple[Scope, np.ndarray]:
    """The scope that the array's shape implies, and the array as (interval, sender, receiver)."""
    (n, p, _), shape = network.shape, values.shape
    readings: dict[Scope, np.ndarray] = {}
    if values.ndim == 1:
        readings = {"global": values[:, None, None], "node": values[None, :, None]}
    elif values.ndim == 2:
        readings = {"node": values[:, :, None], "dyad": values[None]}
    elif values.ndim == 3:
        is_global, one_end = shape[1:] == (1, 1), 1 in shape[1:]
        readings = {"global" if is_global else "node" if one_end and of_nodes else "dyad": values}

    def suits(scope: Scope, array: np.ndarray) -> bool:
        steps, *ends = array.shape
        if values.ndim == 3:
            return (steps == 1 or long_enough(steps)) and set(ends) <= {1, p}
        in_time = scope == "global" or (scope == "node" and values.ndim == 2)
        full = {"global": [1, 1], "node": [p, 1], "dyad": [p, p]}[scope]
        return (
            ends == full
            and (long_enough(steps) or not in_time)
            and (known is None or known.scope == scope)
        )

    def long_enough(steps: int) -> bool:
        return steps == n or (known is not None and steps > n)

    suited: list[Scope] = [scope for scope, array in readings.items() if suits(scope, array)]
    if not suited:
        later = " Cover the fitted intervals as well as the later ones." * (known is not None)
        raise InputError(
            f"The covariate {name!r} has shape {shape}, but there are n = {n} intervals and "
            f"p = {p} nodes. An array must have shape {_SHAPES}.{later} A table needs key columns: "
            "node, or sender and receiver, or time."
        )
    if len(suited) > 1:
        choices = (
            "x[None, :, None] for one value per node, or x[:, None, None] for one per interval"
            if values.ndim == 1
            else "x[None] for one value per pair, or x[:, :, None] for one per interval and node"
        )
        raise InputError(
            f"The shape {shape} of the covariate {name!r} is ambiguous, since there are {n} "
            f"intervals and {p} nodes. Give it three axes: {choices}."
        )
    return suited[0], readings[suited[0]][:n]


def _require_symmetry(name: str, values: np.ndarray, network: Network) -> None:
    """Require equal values in both directions, up to float32 rounding for numbers."""
    tolerance = 1e-6 if values.dtype.kind == "f" else 0
    same = np.isclose(values, values.swapaxes(1, 2), rtol=tolerance, atol=0, equal_nan=True)
    if not same.all():
        _, i, j = np.unravel_index(same.argmin(), same.shape)
        raise InputError(
            f"The covariate {name!r} must be the same in both directions, and is not for "
            f"{network.nodes[i]!r} and {network.nodes[j]!r}. Make the array symmetric. For a "
            "covariate of nodes, write node(x), same(x) or difference(x)."
        )
