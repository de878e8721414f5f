"""The paper's simulation model in NumPyro, non-centred, fitted by NUTS or by SVI.

Each function returns a compiled program that gives the posterior mean rates of the pairs, so that
compilation stays out of the timing. Both start from classical scaling of the counts.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions, infer
from numpyro.infer.autoguide import AutoNormal

from benchmarks.plain_em import starting_values


def nuts(counts: np.ndarray, draws: int) -> Callable[[], jax.Array]:
    """One chain, with as many warm-up steps as draws."""
    kernel = infer.NUTS(functools.partial(_model, counts), init_strategy=_start(counts))
    first = kernel.init(jax.random.key(0), draws, model_args=(), model_kwargs={})

    def step(state: Any, _: None) -> tuple[Any, dict]:
        state = kernel.sample(state, (), {})
        return state, state.z

    def chain(state: Any) -> jax.Array:
        _, visited = jax.lax.scan(step, state, length=2 * draws)
        kept = jax.tree.map(lambda values: values[draws:], visited)
        return jax.vmap(kernel.postprocess_fn((), {}))(kept)["rates"].mean(0)

    return functools.partial(jax.jit(chain).lower(first).compile(), first)


def svi(counts: np.ndarray, steps: int) -> Callable[[], jax.Array]:
    """A mean-field normal guide, with Adam's step decaying from 0.03 to 0.001."""
    model = functools.partial(_model, counts)
    guide = AutoNormal(model, init_loc_fn=_start(counts))
    optimiser = numpyro.optim.Adam(lambda step: 0.03 * (1 / 30) ** (step / steps))
    method = infer.SVI(model, guide, optimiser, infer.Trace_ELBO())
    first = method.init(jax.random.key(0))

    def optimise(state: Any) -> jax.Array:
        state, _ = jax.lax.scan(lambda state, _: method.update(state), state, length=steps)
        draws = infer.Predictive(
            model, guide=guide, params=method.get_params(state), num_samples=500
        )
        return draws(jax.random.key(1))["rates"].mean(0)

    return functools.partial(jax.jit(optimise).lower(first).compile(), first)


def _model(counts: np.ndarray) -> None:
    intervals, nodes, _ = counts.shape
    first, second = np.triu_indices(nodes, 1)
    standard = distributions.Normal()
    intercept = numpyro.sample("intercept", distributions.Normal(0, 5))
    step_size = numpyro.sample("step_size", distributions.HalfNormal(0.5))
    origin = numpyro.sample("origin", standard.expand((nodes, 2)).to_event())
    steps = numpyro.sample("steps", standard.expand((intervals, nodes, 2)).to_event())
    paths = origin + step_size * jnp.cumsum(steps, 0)
    squared = jnp.square(paths[:, first] - paths[:, second]).sum(2)
    rates = numpyro.deterministic("rates", jnp.exp(intercept - squared))
    numpyro.sample("counts", distributions.Poisson(rates), obs=counts[:, first, second])


def _start(counts: np.ndarray) -> Callable:
    origin, intercept = starting_values(counts)
    steps = np.zeros((len(counts), *origin.shape))
    values = {"origin": origin, "intercept": intercept, "step_size": 0.03, "steps": steps}
    return infer.init_to_value(values=jax.tree.map(jnp.asarray, values))
