"""The choices that define a fit, checked and turned into the engine's modules."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lsrem_jax.engine.chains.walks import WALKS, Fixed, Smooth, Walk
from lsrem_jax.engine.em.model import Method
from lsrem_jax.engine.filters.ekf import EKF
from lsrem_jax.engine.filters.ukf import UKF
from lsrem_jax.engine.model.custom import Custom, Wrapped
from lsrem_jax.engine.model.distances import DISTANCES, Distance
from lsrem_jax.engine.model.families import FAMILIES, Family
from lsrem_jax.engine.variational.variational import Variational
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network

METHODS: dict[str, type[Method]] = {method.name: method for method in (Variational, EKF, UKF)}
DEFAULT_EFFECTS = "sender + receiver + activity() + presence() + dyad + drift() + interval"
PAIRS = ("auto", "all", "sampled")
#: The standard errors work with d×d blocks, whose cost grows with the cube of the dimension.
MAX_DIM = 20


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `fit`, except for the effects and their covariates.

    `chosen_dim` stands for `dim="auto"`. `dim` is then the dimension being tried, or the one
    chosen.
    """

    dim: int
    method: Method
    family: Family
    distance: Distance
    walk: Walk
    continuous: bool
    dtype: str
    tolerance: float
    max_iterations: int
    pairs: str = "auto"
    seed: int = 0
    chosen_dim: bool = False

    @classmethod
    def of(
        cls,
        *,
        dim: int | str = 2,
        method: str | Method = "variational",
        family: str | Family = "negbin",
        distance: str | Distance | Callable = "squared",
        walk: Any = "auto",
        continuous: bool = False,
        dtype: Any = "float64",
        tolerance: float = 1e-6,
        max_iterations: int = 2000,
        pairs: str = "auto",
        seed: int = 0,
    ) -> "Options":
        if not (isinstance(tolerance, numbers.Real) and 0 <= tolerance < np.inf):  # pyright: ignore
            raise InputError(f"tolerance must be a number that is zero or more, not {tolerance!r}.")
        if (chosen_dim := isinstance(dim, str)) and dim != "auto":
            raise InputError(f"dim must be a whole number or 'auto', not {dim!r}.")
        dim = 2 if chosen_dim else whole_number("dim", dim, 0)
        if dim > MAX_DIM:
            raise InputError(f"dim={dim} is above the limit of {MAX_DIM}.")
        if not (isinstance(pairs, str) and pairs in PAIRS):
            raise InputError(f"Unknown pairs {pairs!r}. Choose from: {', '.join(PAIRS)}.")
        return cls(
            dim,
            choose("method", method, METHODS, Method),
            choose("family", family, FAMILIES, Family),
            with_symmetries(as_distance(distance), dim),
            as_walk(walk),
            bool(continuous),
            float_name(dtype),
            float(tolerance),
            whole_number("max_iterations", max_iterations, 1),
            pairs,
            whole_number("seed", seed, 0),
            chosen_dim,
        )

    def wider(self) -> "Options":
        """The same options with one more dimension."""
        distance = self.distance
        if isinstance(distance, Custom):
            distance = with_symmetries(Custom(distance.function), self.dim + 1)
        return replace(self, dim=self.dim + 1, distance=distance)

    def check(self, network: Network) -> None:
        """Refuse the combinations that have no meaning for this network."""
        if not isinstance(network, Network):
            raise InputError(
                f"Expected a Network, not {type(network).__name__}. Make one with "
                "read_events(...).to_network(...) or Network.from_counts(...)."
            )
        self.check_shape(len(network.nodes), network.directed)

    def check_shape(self, nodes: int, directed: bool) -> None:
        if self.dim > nodes:
            raise InputError(
                f"dim={self.dim} is more than the {nodes} nodes can span. "
                f"Use dim={min(nodes - 1, 2)}."
            )
        if self.continuous and self.family.support != "count":
            raise InputError(
                "Continuous time models event times, which needs family='poisson' or 'negbin', "
                f"not {self.family.name!r}."
            )
        if self.pairs == "sampled" and (obstacle := self.obstacle_to_sampling()):
            raise InputError(f"pairs='sampled' cannot serve {obstacle}. Use pairs='all'.")
        if self.dim:
            self._check_distance(directed)
            self._check_walk(nodes)

    def obstacle_to_sampling(self) -> str | None:
        """The option that needs every pair, if there is one."""
        if self.dim and not self.method.factorised:
            return f"method={self.method.name!r}, which updates all nodes together"
        if self.family.support in ("positive", "real"):
            return f"family={self.family.name!r}, whose empty cells are not counts of zero"
        return (
            "continuous=True, which follows every pair between events" if self.continuous else None
        )

    def _check_distance(self, directed: bool) -> None:
        # A user's own subclass may be symmetric without saying so.
        unknown = self.distance.name == "custom" and not isinstance(self.distance, Custom)
        if not (directed or self.distance.symmetric or unknown):
            raise InputError(
                f"The {self.distance.name} distance is not symmetric, so it needs a directed "
                "network. Use distance='squared' or 'euclidean'."
            )

    def _check_walk(self, nodes: int) -> None:
        if self.walk.coupled and self.method.factorised:
            raise InputError(
                "This Σ couples nodes, which the variational method keeps independent. "
                "Use method='ekf' or 'ukf', or walk='diagonal'."
            )
        memory = self.walk.memory if isinstance(self.walk, Smooth) else None
        if not (
            memory is None or (isinstance(memory, numbers.Real) and 0.1 <= float(memory) < np.inf)
        ):
            raise InputError(f"A smooth walk's memory must be 0.1 or more, not {memory!r}.")
        if (
            self.chosen_dim
            and isinstance(self.walk, Fixed)
            and np.size(self.walk.variance) not in (1, nodes)
        ):
            raise InputError(
                "This fixed Σ is for one dimension of the map, so dim cannot be 'auto'."
            )
        if isinstance(self.walk, Fixed):
            size, shape = nodes * self.dim, np.shape(self.walk.variance)
            allowed = (
                [(size, size)] if self.walk.matrix else [(), (nodes,), (size,), (nodes, self.dim)]
            )
            if shape not in allowed:
                raise InputError(
                    f"A fixed Σ must be a number or have shape ({nodes},), ({nodes}, {self.dim}) "
                    f"or ({size}, {size}), not {shape}."
                )


def choose(what: str, value: Any, known: Mapping[str, type], base: type) -> Any:
    """The module that `value` names, or `value` itself if it is one."""
    if isinstance(value, base):
        return value
    if isinstance(value, str) and value.lower() in known:
        return known[value.lower()]()
    raise InputError(f"Unknown {what} {value!r}. Choose from: {', '.join(known)}.")


def whole_number(what: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def float_name(dtype: Any) -> str:
    for name in ("float64", "float32"):
        if np.dtype(name) == dtype:
            return name
    raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")


def as_distance(value: Any) -> Distance:
    function: Any = value
    if callable(value) and not isinstance(value, Distance | type):
        return Custom(function)
    distance = choose("distance", value, DISTANCES, Distance)
    return distance if all(map(eqx.is_array, jax.tree.leaves(distance))) else Wrapped(distance)


def with_symmetries(distance: Distance, dim: int) -> Distance:
    """A user's function, with the symmetries that it shows at random points near and far."""
    if not (isinstance(distance, Custom) and dim):
        return distance
    random = np.random.default_rng(0)
    x, y, shift = random.normal(size=(3, 32, dim)) * np.geomspace(0.05, 4, 32)[:, None]
    turns = np.linalg.qr(random.normal(size=(32, dim, dim)))[0] * np.resize([1, -1], (32, 1, 1))
    turned = (np.einsum("kab,kb->ka", turns, points) for points in (x, y))
    pairs: Any = np.array([(x, y), (y, x), (x + shift, y + shift), tuple(turned)])
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        if (shape := jnp.shape(jax.eval_shape(distance, x[0], y[0]))) != ():
            raise InputError(f"A distance must map two positions to one number, not shape {shape}.")
        plain, *moved = np.asarray(jax.vmap(jax.vmap(distance))(pairs[:, 0], pairs[:, 1]))
    symmetries: Any = tuple(np.allclose(values, plain, rtol=1e-7, atol=1e-9) for values in moved)
    return Custom(distance.function, symmetries)


def as_walk(value: Any) -> Walk:
    if isinstance(value, str) or (isinstance(value, Walk) and not isinstance(value, Fixed)):
        return choose("walk", value, WALKS, Walk)
    if isinstance(value, Fixed) and type(value) is not Fixed:
        return value
    try:
        variance = np.asarray(value.variance if isinstance(value, Fixed) else value, float)
    except (TypeError, ValueError):
        return choose("walk", value, WALKS, Walk)
    if not np.isfinite(variance).all():
        raise InputError("A fixed Σ must be finite.")
    square = variance.ndim == 2 and len(variance) == variance.shape[1]
    if not (square and np.allclose(variance, variance.T)):
        if (variance < 0).any():
            raise InputError("A fixed Σ must be symmetric, and its variances zero or more.")
        return Fixed(variance)
    if np.linalg.eigvalsh(variance)[0] < -1e-10 * np.abs(variance).max():
        raise InputError("A fixed Σ must be positive semi-definite.")
    if np.array_equal(variance, np.diag(np.diag(variance))):
        return Fixed(np.diag(variance).copy())
    return Fixed(variance, matrix=True)
