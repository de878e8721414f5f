"""`simulate`: draw one network from a JAX random key."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from lsrem_jax.engine.generative import PATHS, Draw, Scenario, draw
from lsrem_jax.engine.model.custom import closure_converted
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import FAMILIES, Family
from lsrem_jax.engine.numerics.batching import on_any_mesh
from lsrem_jax.errors import InputError
from lsrem_jax.functional.arguments import as_array, concrete
from lsrem_jax.problem.options import as_distance, choose, whole_number
from lsrem_jax.runtime.mappings import MAPPINGS

_draw = on_any_mesh(draw)


def simulate(
    key: Array,
    nodes: int = 10,
    intervals: int = 100,
    *,
    dim: int = 2,
    paths: str | ArrayLike = "walk",
    intercept: ArrayLike = 2.0,
    offset: ArrayLike = 0.0,
    family: str | Family = "poisson",
    dispersion: ArrayLike = 1.0,
    trials: int = 1,
    distance: str | Distance | Callable = "squared",
    directed: bool = False,
    step_variance: ArrayLike = 0.005,
    clusters: int = 0,
    movers: int = 0,
) -> Draw:
    """Draw one network from the latent space model, as a function that works under `jit`.

    `key` is a JAX random key. The other arguments are those of `lsrem_jax.simulate_batch`, except
    that the paths are a random walk by default. `intercept`, `offset`, `dispersion`,
    `step_variance` and an array of `paths` may be traced, so `vmap` can run over them.

    Returns:
        A named tuple of arrays, for n intervals, p nodes and d dimensions:

        counts: The simulated values, (n, p, p), with zeros on the diagonal. They are NaN where a
            rate is not finite, or if a traced dispersion is not positive.
        positions: The true latent positions, (n, p, d).
        rates: The true mean of each cell, (n, p, p).
    """
    MAPPINGS.make_room()
    settings = dim, paths, intercept, offset, family, dispersion, trials, distance, directed
    scenario = scenario_of(nodes, intervals, *settings, step_variance, clusters, movers)
    found = _draw(key, scenario)
    # For invalid parameters JAX's samplers return an ordinary number, which would hide the error.
    possible = jnp.isfinite(found.rates) & jnp.all(scenario.dispersion > 0)
    return found._replace(counts=jnp.where(possible, found.counts, jnp.nan))


def scenario_of(
    nodes: int,
    intervals: int,
    dim: int,
    paths: Any,
    intercept: Any,
    offset: Any,
    family: Any,
    dispersion: Any,
    trials: int,
    distance: Any,
    directed: bool,
    step_variance: Any,
    clusters: int,
    movers: int,
) -> Scenario:
    """Check the arguments of `simulate`, and collect them as a `Scenario`."""
    law: Family = choose("family", family, FAMILIES, Family)
    if not (named := isinstance(paths, str)):
        paths = _floats("paths", paths)
        if paths.ndim != 3 or _fails(np.isfinite, paths):
            raise InputError("paths must be a name, or a finite array of shape (n, p, d).")
        intervals, nodes, dim = paths.shape
    elif paths not in PATHS:
        raise InputError(f"Unknown paths {paths!r}. Choose from: {', '.join(PATHS)}.")
    dispersion = _floats("dispersion", dispersion)
    step_variance = _floats("step_variance", step_variance)
    if _fails(lambda x: x > 0, dispersion) or _fails(lambda x: x >= 0, step_variance):
        raise InputError("dispersion must be positive, and step_variance zero or more.")
    shape = (
        whole_number("intervals", intervals, 1),
        whole_number("nodes", nodes, 2),
        whole_number("dim", dim, 0),
    )
    clusters, movers = whole_number("clusters", clusters, 0), whole_number("movers", movers, 0)
    if movers and (clusters < 2 or movers > nodes or not named):
        raise InputError("movers needs two clusters or more, and cannot exceed the nodes.")
    cells = *shape[:2], shape[1]
    try:
        offset = _floats("intercept", intercept) + _floats("offset", offset)
        np.broadcast_to(np.broadcast_to(0, offset.shape), cells)
    except (TypeError, ValueError) as error:
        raise InputError(f"offset must broadcast to {cells}.") from error
    offset = offset.reshape((1,) * (3 - offset.ndim) + offset.shape)
    sizes = np.asarray(whole_number("trials", trials, 1) if law.support == "trials" else 1, float)
    distance = as_distance(distance)
    if not (directed or distance.symmetric or distance.name == "custom"):
        raise InputError(f"The {distance.name} distance is not symmetric. Use directed=True.")
    distance = closure_converted(distance, dim, jnp.result_type(float)) if dim else distance
    walk, counts = (shape, paths, step_variance, clusters, movers), (offset, law, dispersion, sizes)
    return Scenario._make([*walk, *counts, distance, bool(directed)])


def _floats(name: str, value: Any) -> Any:
    array = as_array(name, value)
    return (
        array.astype(float)
        if isinstance(array, np.ndarray)
        else array.astype(jnp.result_type(float))
    )


def _fails(test: Callable, array: Any) -> bool:
    return (known := concrete(array)) is not None and not np.all(test(known))
