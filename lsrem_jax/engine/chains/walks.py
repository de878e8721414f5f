"""The dynamics of the positions, and structures for Σ. To add either, subclass `Walk`.

Each coordinate is the first entry of a state that moves as s_k = F_k s_{k−1} + noise. The noise of
all coordinates together has covariance U_k ⊗ Σ. A random walk has F = 1, and U is the length.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.model.covariance import Snapshot
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import LEAST_LOG_VARIANCE
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics import lapack
from lsrem_jax.engine.numerics.matrices import namespace, sandwich, stacked

#: The rows of a matrix of the walk's `order`. An entry is a number, or an array over the steps.
Entries = list[list[Any]]


class Steps(NamedTuple):
    """The smoother's sufficient statistics for Σ, summed over intervals.

    A step with prior covariance Q has posterior mean Q r and covariance Q − Q N Q. `signal` sums r
    r' and `information` sums N, both weighted by `Walk.step_weights`. Unlike the moments themselves
    they stay accurate as Σ nears zero. Both are the diagonal alone unless the walk is coupled.
    """

    signal: Float[Array, " state"] | Float[Array, "state state"]
    information: Float[Array, " state"] | Float[Array, "state state"]


class Update(NamedTuple):
    """A filter's step for Σ: the new parameters, the gradient, and the largest rise in log Σ."""

    target: Array
    gradient: Array
    growth: Array


class Walk(eqx.Module):
    """How positions move, with a parameterisation of Σ over the pd coordinates, node by node."""

    name: ClassVar[str]
    #: The size of a coordinate's state: 1, or 2 with a velocity.
    order: ClassVar[int] = 1
    #: Whether EM has anything to estimate.
    estimated: ClassVar[bool] = True
    #: Whether it has jumps and excursions beside its steps.
    jumps: ClassVar[bool] = False

    def transition(self, lengths: AnyArray) -> Entries:
        """F for steps of these lengths. It is upper triangular."""
        return [[1]]

    def noise(self, lengths: AnyArray) -> Entries:
        """U for steps of these lengths."""
        return [[lengths]]

    def prior(self) -> list[Any]:
        """The prior variances, over Σ, of the first state's entries after the position."""
        return []

    def dynamics(self, lengths: AnyArray) -> tuple[Any, Any]:
        """F and U as arrays, whose first two axes are the matrix's."""
        zero = namespace(lengths).zeros_like(lengths)
        return stacked(self.transition(lengths), zero), stacked(self.noise(lengths), zero)

    def origin(self, spread: Any, sigma: AnyArray) -> Any:
        """The covariance of a first state whose position has the variance `spread`."""
        first = [spread, *(unit * sigma for unit in self.prior())]
        rows = [[x * (a == b) for b in range(self.order)] for a, x in enumerate(first)]
        return stacked(rows, 0 * sigma)

    def step_weights(self, lengths: AnyArray) -> Any:
        """The factor of Σ in each step's noise: U, plus the `prior` variances in the first."""
        transition, noise = self.dynamics(lengths)
        first = (np.arange(len(lengths)) == 0) + 0 * lengths
        return noise + sandwich(transition, self.origin(0, first))

    def forecast(self, now: Snapshot, sigma: np.ndarray, length: float) -> Snapshot:
        """The law of the states after this long, in NumPy. Σ is a matrix or its diagonal."""
        transition, noise = self.dynamics(np.asarray(length, float))
        matrix = np.kron(transition, np.eye(now.mean.shape[1] // self.order))
        return Snapshot(now.mean @ matrix.T, now.cov.mapped(matrix).plus(noise, sigma))

    def for_span(self, span: float) -> "Walk":
        """A copy with the defaults that depend on the span, in typical intervals, filled in."""
        return self

    @property
    def coupled(self) -> bool:
        """Whether Σ has entries off its diagonal."""
        return False

    @property
    def isotropic(self) -> bool:
        """Whether all coordinates of a node have the same variance."""
        return False

    @abc.abstractmethod
    def start(self, nodes: int, dim: int, variance: float) -> np.ndarray:
        """Parameters for Σ = variance · I."""

    def nearest(self, nodes: int, dim: int, sigma: np.ndarray) -> np.ndarray:
        """Parameters for about this Σ, a matrix or its diagonal."""
        return self.start(nodes, dim, float(_diagonal(sigma).mean()))

    @abc.abstractmethod
    def covariance(self, parameters: Any, nodes: int, dim: int) -> Any:
        """Σ if the walk is coupled, and else its diagonal."""

    @abc.abstractmethod
    def update(self, parameters: Array, steps: Steps, dim: int) -> Update: ...


class _SharedVariances(Walk):
    """A diagonal Σ whose log variances are shared along some of the axes (node, dim)."""

    shared: ClassVar[tuple[int, ...]]

    @property
    def isotropic(self) -> bool:
        return 1 in self.shared

    def start(self, nodes: int, dim: int, variance: Any) -> Any:
        shape = [1 if axis in self.shared else size for axis, size in enumerate((nodes, dim))]
        xp = jnp if isinstance(variance, Array) else np
        return xp.full(shape, xp.log(variance))

    def nearest(self, nodes: int, dim: int, sigma: np.ndarray) -> np.ndarray:
        return np.log(_diagonal(sigma).reshape(nodes, dim).mean(self.shared, keepdims=True))

    def covariance(self, parameters: Any, nodes: int, dim: int) -> Any:
        xp = namespace(parameters)
        return xp.broadcast_to(xp.exp(parameters), (nodes, dim)).ravel()

    def update(self, parameters: Array, steps: Steps, dim: int) -> Update:
        signal, freedom = (
            jnp.exp(parameters) * part.reshape(-1, dim).sum(self.shared, keepdims=True)
            for part in steps
        )
        return _fellner_schall(parameters, signal, freedom)


class Spherical(_SharedVariances):
    """One variance for all nodes and coordinates."""

    name = "spherical"
    shared = (0, 1)


class Jumping(Spherical):
    """A spherical walk with rare jumps, and with excursions that last for one interval.

    Args:
        odds: The prior odds on a jump in a typical interval. The default is exp(−2) / span, which
            gives a node odds of about exp(−2) on one jump in the whole network.
        moves: False gives a static map with excursions. It is an array, so that static and moving
            maps can be fitted in one batch.
    """

    name = "jumps"
    jumps = True

    odds: Any = None
    moves: Any = np.True_

    def start(self, nodes: int, dim: int, variance: Any) -> Any:
        return super().start(nodes, dim, variance if self.moves else np.exp(LEAST_LOG_VARIANCE))

    def nearest(self, nodes: int, dim: int, sigma: np.ndarray) -> np.ndarray:
        return self.start(nodes, dim, _diagonal(sigma).mean())

    def for_span(self, span: float) -> Walk:
        odds = np.exp(-2) / max(span, 1) if self.odds is None else self.odds
        return _with(self, "odds", np.float64(odds))


class Automatic(Spherical):
    """Stands for `Jumping` in a model with activity, and else for `Spherical`."""

    name = "auto"


class PerNode(_SharedVariances):
    """One variance for each node."""

    name = "per_node"
    shared = (1,)


class Diagonal(_SharedVariances):
    """One variance for each coordinate of each node."""

    name = "diagonal"
    shared = ()


class Smooth(Spherical):
    """Smooth paths: the noise changes a velocity, which decays with time.

    The velocity is an Ornstein–Uhlenbeck process. Over spans shorter than its correlation time a
    path is like a cubic smoothing spline, and over longer ones like a random walk whose steps have
    variance Σ.

    Args:
        memory: The correlation time, in typical intervals. The default is a fifth of the span.
    """

    name = "smooth"
    order = 2

    memory: Any = None

    def for_span(self, span: float) -> Walk:
        memory = max(span / 5, 1) if self.memory is None else self.memory
        return _with(self, "memory", memory if isinstance(memory, Array) else np.float64(memory))

    def transition(self, lengths: AnyArray) -> Entries:
        """The state holds velocity × memory: the expected distance that is still to come."""
        xp = namespace(lengths)
        faded = -xp.expm1(-lengths / self.memory)
        return [[1, faded], [0, xp.maximum(1 - faded, 1e-3)]]  # the smoothers invert F

    def noise(self, lengths: AnyArray) -> Entries:
        xp, x = namespace(lengths), lengths / self.memory
        faded = -xp.expm1(-x)
        series = x**3 * (1 / 3 - x * (1 / 4 - x * (7 / 60 - x * (1 / 24 - x * 31 / 2520))))
        position = xp.where(x < 0.1, series, x - faded - faded**2 / 2)
        unit = [[position, faded**2 / 2], [faded**2 / 2, faded * (1 - faded / 2)]]
        return [[self.memory * entry for entry in row] for row in unit]

    def prior(self) -> list[Any]:
        return [self.memory / 2]


class Full(Walk):
    """Any covariance, held as its matrix logarithm. Nodes may move together.

    Σ has pd (pd + 1) / 2 entries and the likelihood alone drives it to a singular matrix. A ridge
    on the log eigenvalues about their mean keeps it positive definite.
    """

    name = "full"

    @property
    def coupled(self) -> bool:
        return True

    def start(self, nodes: int, dim: int, variance: float) -> np.ndarray:
        return np.log(variance) * np.eye(nodes * dim)

    def nearest(self, nodes: int, dim: int, sigma: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(sigma if sigma.ndim == 2 else np.diag(sigma))
        return (vectors * np.log(np.maximum(values, 1e-14 * values[-1]))) @ vectors.T

    def covariance(self, parameters: Any, nodes: int, dim: int) -> Any:
        return _of_eigenvalues(jnp.exp, parameters)

    def update(self, parameters: Array, steps: Steps, dim: int) -> Update:
        identity = jnp.eye(len(parameters), dtype=parameters.dtype)
        root = _of_eigenvalues(lambda values: jnp.exp(values / 2), parameters)
        signal, freedom = (root @ part @ root for part in (steps.signal, steps.information))
        level = jnp.trace(parameters) / len(parameters)
        shape = parameters - level * identity
        gradient = 0.5 * (signal - freedom) - shape
        overall = _fellner_schall(level, jnp.trace(signal), jnp.trace(freedom))
        # The mean log eigenvalue takes its own step. The rest of the gradient is divided by a bound
        # on its curvature.
        rest = gradient - jnp.trace(gradient) / len(parameters) * identity
        curvature = 1 + 0.25 * lapack.eigh(signal + freedom)[0][-1]
        target = shape + rest / curvature + overall.target * identity
        return Update(target, gradient, overall.growth)


class Fixed(Walk):
    """A Σ that is not estimated: a scalar, (p,) or (p, d) variances, or a (pd, pd) matrix."""

    name = "fixed"
    estimated = False

    variance: Any
    matrix: bool = eqx.field(static=True, default=False)

    @property
    def coupled(self) -> bool:
        return self.matrix

    @property
    def isotropic(self) -> bool:
        return np.ndim(self.variance) == 0

    def start(self, nodes: int, dim: int, variance: float) -> np.ndarray:
        return np.zeros(0)

    def covariance(self, parameters: Any, nodes: int, dim: int) -> Any:
        xp = namespace(parameters)
        variance = xp.asarray(self.variance, parameters.dtype)
        if self.matrix:
            return variance
        per_node = variance.reshape(nodes, -1) if variance.ndim else variance
        return xp.broadcast_to(per_node, (nodes, dim)).ravel()

    def update(self, parameters: Array, steps: Steps, dim: int) -> Update:
        return Update(parameters, parameters, parameters.sum())


class Given(Fixed):
    """The dynamics of another walk, with a Σ that is not estimated."""

    walk: Walk = eqx.field(default_factory=Spherical)
    order = property(lambda self: self.walk.order)  # pyright: ignore[reportAssignmentType]

    def transition(self, lengths: AnyArray) -> Entries:
        return self.walk.transition(lengths)

    def noise(self, lengths: AnyArray) -> Entries:
        return self.walk.noise(lengths)

    def prior(self) -> list[Any]:
        return self.walk.prior()


class Static(Fixed):
    """Positions that never move: Σ = 0."""

    name = "static"
    variance: Any = 0.0


WALKS: dict[str, type[Walk]] = {
    walk.name: walk
    for walk in (Automatic, Jumping, Spherical, PerNode, Diagonal, Smooth, Full, Static)
}


def _with(walk: Walk, field: str, value: Any) -> Walk:
    """A copy of the same class, which may be a user's with a constructor of its own."""
    return eqx.tree_at(lambda x: getattr(x, field), walk, value, is_leaf=lambda x: x is None)


def _fellner_schall(log_variance: Array, signal: Array, freedom: Array) -> Update:
    """The Fellner–Schall update of σ², for N normal terms with posterior means m and variances v.

    `signal` is Σ m² / σ² and `freedom` is Σ (1 − v / σ²). EM multiplies σ² by (signal − freedom +
    N) / N, which is slow when N is large. This multiplies it by signal / freedom, which has the
    same fixed point.
    """
    tiny, limit = jnp.finfo(signal.dtype).tiny ** 0.5, TUNING.log_variance_step
    step = jnp.log(jnp.maximum(signal, tiny)) - jnp.log(jnp.maximum(freedom, tiny))
    target = jnp.maximum(jnp.clip(step, -limit, limit) + log_variance, LEAST_LOG_VARIANCE)
    return Update(target, 0.5 * (signal - freedom), jnp.max(target - log_variance))


def _diagonal(sigma: np.ndarray) -> np.ndarray:
    return np.diag(sigma) if sigma.ndim == 2 else sigma


def _of_eigenvalues(function: Any, matrix: Array) -> Array:
    values, vectors = lapack.eigh(matrix)
    return (vectors * function(jnp.maximum(values, 2 * LEAST_LOG_VARIANCE))[None]) @ vectors.T
