"""Simulated networks with known paths, one or a whole batch from one key."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.covariates.joining import Tables
from lsrem_jax.effects.thinning import draw_events
from lsrem_jax.engine.generative import Draw, Scenario, draw
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import Family
from lsrem_jax.errors import InputError
from lsrem_jax.functional.simulator import scenario_of
from lsrem_jax.network.network import Network
from lsrem_jax.problem.options import whole_number
from lsrem_jax.runtime.driver import engine_context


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
    size = whole_number("size", size, 1)
    with engine_context():
        settings = dim, paths, intercept, offset, family, dispersion, trials, distance, directed
        scenario = scenario_of(nodes, intervals, *settings, step_variance, clusters, movers)
        intervals, nodes, _ = scenario.shape
        needed = 48.0 * size * intervals * nodes**2
        require_memory(needed, "this simulation", "Simulate fewer or smaller networks")
        key = seed if isinstance(seed, jax.Array) else jax.random.key(whole_number("seed", seed, 0))
        found = _program()(jax.random.split(key, size), scenario)
    values, positions, rates = jax.device_get(found)
    if not (np.abs(rates) < 1e15).all():
        raise InputError("The simulated means are not finite, or too large. Lower the intercept.")
    exposure = trials if scenario.family.support == "trials" else None
    networks = (Network.from_counts(value, directed, exposure=exposure) for value in values)
    return [Simulation(*member) for member in zip(networks, positions, rates, strict=True)]


@functools.cache
def _program() -> Callable:
    """On a CPU, full optimisation of the samplers takes far longer than it saves."""
    options = {"xla_backend_optimization_level": 1} if jax.default_backend() == "cpu" else {}
    return eqx.filter_jit(_draws, compiler_options=options)  # pyright: ignore[reportCallIssue]


def _draws(keys: Array, scenario: Scenario) -> Draw:
    return jax.vmap(lambda key: draw(key, scenario))(keys)
