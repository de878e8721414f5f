"""Simulated networks with known paths, one or a whole batch from one key."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.covariates.joining import Tables
from lsrem_jax.effects.thinning import draw_events
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import FAMILIES, Family
from lsrem_jax.engine.model.moments import Known
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.problem.options import as_distance, choose, whole_number
from lsrem_jax.runtime.driver import engine_context

_PATHS = ("logistic", "walk", "static")


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated network, with the (n, p, d) positions and (n, p, p) means that made it."""

    network: Network
    positions: np.ndarray
    rates: np.ndarray

    def events(
        self,
        seed: int = 0,
        *,
        effects: Mapping[str, float] | None = None,
        covariates: Tables = None,
    ) -> pd.DataFrame:
        """A log of `sender`, `receiver` and `time`, where interval k is [k, k + 1).

        By default these are the network's counts, at uniform times. With `effects`, such as
        `{"reciprocity(half_life=2)": 0.3}`, a new continuous-time process is drawn, whose
        log-rates are those of `rates` plus these terms.
        """
        directed = self.network.directed
        if effects is not None:
            log_rates = np.log(
                self.rates, out=np.full_like(self.rates, -np.inf), where=self.rates > 0
            )
            time, sender, receiver = draw_events(
                log_rates, effects, directed=directed, seed=seed, covariates=covariates
            )
        else:
            self.network.require_counts("simulated")
            *where, value = self.network.cells
            require_memory(60 * value.sum(), f"{value.sum():,.0f} events", "Lower the intercept")
            interval, sender, receiver = (np.repeat(index, value.astype(int)) for index in where)
            time = interval + np.random.default_rng(seed).random(len(interval))
        table = pd.DataFrame({"sender": sender, "receiver": receiver, "time": time})
        return table.sort_values("time", ignore_index=True)


def simulate(nodes: int = 10, intervals: int = 100, **options: Any) -> Simulation:
    """One simulated network. The options are those of `simulate_batch`.

    >>> simulate(nodes=5, intervals=20, paths="walk").positions.shape
    (20, 5, 2)
    """
    return simulate_batch(1, nodes, intervals, **options)[0]


def simulate_batch(
    size: int,
    nodes: int = 10,
    intervals: int = 100,
    *,
    dim: int = 2,
    paths: str | ArrayLike = "logistic",
    intercept: float = 2.0,
    offset: ArrayLike = 0.0,
    family: str | Family = "poisson",
    dispersion: float = 1.0,
    trials: int = 1,
    distance: str | Distance | Callable[..., Array] = "squared",
    directed: bool = False,
    step_variance: float = 0.005,
    clusters: int = 0,
    movers: int = 0,
    seed: int | Array = 0,
) -> list[Simulation]:
    """`size` networks, drawn on the device in one vectorised program.

    Args:
        paths: "logistic" curves as in the paper, a random "walk", "static" points, or an
            (n, p, d) array that all members share.
        offset: Added to the linear predictor; it broadcasts to (n, p, p).
        dispersion: φ, for the families that have one. The negative binomial's size is 1/φ.
        trials: Of the binomial family.
        clusters: Gather the nodes around this many centres.
        movers: The first so many nodes each jump to the next cluster, at evenly spaced times.
        seed: An integer or a JAX key.
    """
    law: Family = choose("family", family, FAMILIES, Family)
    given = None
    if not isinstance(paths, str):
        paths, given = "static", np.asarray(paths, float)
        if given.ndim != 3 or not np.isfinite(given).all():
            raise InputError("paths must be a name, or a finite array of shape (n, p, d).")
        intervals, nodes, dim = given.shape
    if paths not in _PATHS:
        raise InputError(f"Unknown paths {paths!r}. Choose from: {', '.join(_PATHS)}.")
    if not (dispersion > 0 and step_variance >= 0):
        raise InputError("dispersion must be positive, and step_variance zero or more.")
    shape = (
        whole_number("intervals", intervals, 1),
        whole_number("nodes", nodes, 2),
        whole_number("dim", dim, 0),
    )
    size, clusters = whole_number("size", size, 1), whole_number("clusters", clusters, 0)
    if whole_number("movers", movers, 0) and (clusters < 2 or movers > nodes or given is not None):
        raise InputError("movers needs two clusters or more, and cannot exceed the nodes.")
    require_memory(
        48.0 * size * intervals * nodes**2, "this simulation", "Simulate fewer or smaller networks"
    )
    try:
        offset = np.broadcast_to(intercept + np.asarray(offset, float), (intervals, nodes, nodes))
    except ValueError as error:
        raise InputError(f"offset must broadcast to {(intervals, nodes, nodes)}.") from error
    trials = whole_number("trials", trials, 1) if law.support == "trials" else 1
    distance = as_distance(distance)
    if not (directed or distance.symmetric or distance.name == "custom"):
        raise InputError(f"The {distance.name} distance is not symmetric. Use directed=True.")
    with engine_context():
        key = seed if isinstance(seed, jax.Array) else jax.random.key(whole_number("seed", seed, 0))
        settings = (law, distance, paths, shape, clusters, movers, bool(directed))
        found = _program()(
            jax.random.split(key, size),
            given,
            offset,
            (float(dispersion), float(trials), float(step_variance)),
            settings,
        )
    positions, rates, values = jax.device_get(found)
    if not (np.abs(rates) < 1e15).all():
        raise InputError("The simulated means are not finite, or too large. Lower the intercept.")
    exposure = trials if law.support == "trials" else None
    networks = (Network.from_counts(value, directed, exposure=exposure) for value in values)
    return [Simulation(*member) for member in zip(networks, positions, rates, strict=True)]


@functools.cache
def _program() -> Callable:
    """On a CPU, full optimisation of the samplers takes far longer than it saves."""
    options = {"xla_backend_optimization_level": 1} if jax.default_backend() == "cpu" else {}
    return jax.jit(_draw, static_argnums=4, compiler_options=options)


def _draw(keys: Array, given: Any, offset: Array, numbers: tuple, settings: tuple) -> tuple:
    family, distance, paths, shape, clusters, movers, directed = settings
    dispersion, trials, step_variance = numbers

    def member(key: Array) -> tuple[Array, Array, Array]:
        for_paths, for_values = jax.random.split(key)
        positions = (
            _paths(for_paths, paths, shape, clusters, movers, step_variance)
            if given is None
            else given
        )
        rates = family.mean(Known(offset - _distances(distance, positions)), trials)
        values = family.sample(for_values, rates, trials, dispersion).astype(rates.dtype)
        dyads = ~jnp.eye(shape[1], dtype=bool)[None]
        rates, values = (
            jnp.where(dyads, x, 0) if directed else jnp.triu(x, 1) + jnp.triu(x, 1).swapaxes(1, 2)
            for x in (rates, values)
        )
        return positions, rates, values

    return jax.vmap(member)(keys)


def _distances(distance: Distance, positions: Float[Array, "interval node dim"]) -> Array:
    if positions.shape[2] == 0:
        return jnp.zeros((1, 1, 1))
    pairwise = jax.vmap(jax.vmap(distance, (None, 0)), (0, None))
    return jax.vmap(pairwise)(positions, positions)


def _paths(
    key: Array,
    kind: str,
    shape: tuple[int, int, int],
    clusters: int,
    movers: int,
    step_variance: Any,
) -> Array:
    intervals, nodes, dim = shape
    for_normal, for_uniform, for_steps = jax.random.split(key, 3)
    centre, travel, hubs = jax.random.normal(for_normal, (3, 1, nodes, dim))
    node, time = np.arange(nodes), (np.arange(intervals)[:, None, None] + 0.5) / intervals
    jumped = time[..., 0] > (node + 1) / (movers + 1)
    centre = hubs[0, (node + jumped) % clusters] + 0.25 * centre if clusters else 0.7 * centre
    if kind == "walk":
        return centre + jnp.sqrt(step_variance) * jnp.cumsum(jax.random.normal(for_steps, shape), 0)
    if kind == "static":
        return jnp.broadcast_to(centre, shape)
    midpoint, steepness = jax.random.uniform(for_uniform, (2, 1, nodes, dim))
    return centre + 0.6 * travel * (
        jax.nn.sigmoid((8 + 12 * steepness) * (time - 0.2 - 0.6 * midpoint)) - 0.5
    )
