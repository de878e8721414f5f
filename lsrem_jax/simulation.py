"""Simulate networks whose latent positions are known: one network, or a batch."""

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
    """A simulated network of n intervals and p nodes, with the true values that generated it.

    Attributes:
        network: The simulated data, ready for `fit`.
        positions: The true latent positions, of shape (n, p, d).
        rates: The true mean of each cell, of shape (n, p, p).
    """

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
        """The simulation as an event log, in which interval k covers the times [k, k + 1).

        Args:
            seed: The random seed.
            effects: By default, the log has the network's own counts, at uniformly random times
                within their intervals. Given coefficients by term, such as
                `{"reciprocity(half_life=2)": 0.3}`, new events are drawn instead, from the
                continuous-time process whose log-rate is log(`rates`) plus these terms.
            covariates: The variables that `effects` names, as in `fit`. The nodes are 0 to p − 1.

        Returns:
            A table with the columns `sender`, `receiver` and `time`, sorted by time.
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
    """Simulate one network. The options are those of `simulate_batch`.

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
    """Simulate independent networks from the latent space model, in one vectorised program.

    The linear predictor of a cell is `intercept + offset − distance(x_ik, x_jk)`.

    Args:
        size: The number of networks.
        nodes, intervals, dim: The numbers p, n and d of nodes, intervals and latent dimensions.
        paths: How the nodes move: along "logistic" curves as in the paper, by a random "walk", or
            not at all ("static"). An (n, p, d) array gives the positions of every network, and its
            shape then replaces `intervals`, `nodes` and `dim`.
        intercept: The constant in the linear predictor.
        offset: A number or an array that broadcasts to (n, p, p).
        family, distance: As in `fit`.
        dispersion: φ, for the families that have one. The negative binomial has variance μ + φμ².
        trials: The number of trials in each cell, for the binomial family.
        directed: Draw the two directions of a pair separately.
        step_variance: The variance of one step in one coordinate, for `paths="walk"`.
        clusters: If positive, the nodes are placed around this many centres.
        movers: The number of nodes that jump to the next cluster. They are the first nodes, and
            they jump once each, at evenly spaced times. It needs two clusters or more.
        seed: An integer or a JAX random key.

    Returns:
        A `Simulation` for each network.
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
    """The compiled sampler. On a CPU, full optimisation would take far longer than it saves."""
    options = {"xla_backend_optimization_level": 1} if jax.default_backend() == "cpu" else {}
    return eqx.filter_jit(_draws, compiler_options=options)  # pyright: ignore[reportCallIssue]


def _draws(keys: Array, scenario: Scenario) -> Draw:
    return jax.vmap(lambda key: draw(key, scenario))(keys)
