"""The chain of a pair's effect, in one direction or in two that are correlated.

The effect is c + w_k + e_k: a constant, an autoregression w_k = φ_k w_{k−1} + N(0, Q_k), and
transient ("passing") noise. In two directions that is a `Chain` with a state of four entries. But
pairs are far more numerous than nodes, and this form is several times quicker: φ (`slope`) is a
scalar, each matrix is symmetric and of size one or two, and c is a regression on the smoother of w
(de Jong, 1991).

Arrays are (interval, direction, pair), in NumPy or JAX. The data multiply the prior by exp(h' θ − ½
θ' Λ θ) for the effects θ, with a diagonal Λ ≥ 0.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lsrem_jax.engine.backend import materialise
from lsrem_jax.engine.numerics.logarithms import log
from lsrem_jax.engine.numerics.matrices import namespace


def flipped(values: Any) -> Any:
    """With the two directions swapped."""
    return values[..., ::-1, :]


def both(values: Any) -> Any:
    """The sum over the directions."""
    return values if values.shape[-2] == 1 else values[..., :1, :] + values[..., 1:, :]


class Matrix(NamedTuple):
    """A 1×1 or 2×2 matrix over a pair's directions.

    Row a has `own[a]` on the diagonal and `cross[a]` off it, or zero if `cross` is None. A
    symmetric matrix has one row of `cross`.
    """

    own: Any
    cross: Any = None

    def times(self, vector: Any) -> Any:
        found = self.own * vector
        return found if self.cross is None else found + self.cross * flipped(vector)

    def scaled(self, factor: Any) -> "Matrix":
        return jax.tree.map(lambda x: factor * x, self)

    def plus(self, other: "Matrix") -> "Matrix":
        pairs = zip(self, other, strict=True)
        return Matrix._make(a if b is None else b if a is None else a + b for a, b in pairs)

    def minus(self, other: "Matrix") -> "Matrix":
        return self.plus(other.scaled(-1))

    def transposed(self) -> "Matrix":
        return self if self.cross is None else Matrix(self.own, flipped(self.cross))

    def after(self, other: "Matrix") -> "Matrix":
        """The matrix product."""
        if self.cross is None or other.cross is None:
            return Matrix(self.own * other.own)
        own = self.own * other.own + self.cross * flipped(other.cross)
        return Matrix(own, self.own * other.cross + self.cross * flipped(other.own))

    def around(self, inner: "Matrix") -> "Matrix":
        """M S M' for a symmetric S."""
        own, cross = self.after(inner).after(self.transposed())
        return Matrix(own, None if cross is None else cross[..., :1, :])

    def dot(self, other: "Matrix") -> Any:
        """The sum of the entries' products."""
        crossed = 0 if self.cross is None or other.cross is None else self.cross * other.cross
        return both(self.own * other.own + crossed)

    def determinant(self) -> Any:
        product = self.own[..., :1, :] * self.own[..., 1:, :]
        return product if self.cross is None else product - self.cross**2

    def volume(self, other: "Matrix") -> Any:
        """det(I + A B), for symmetric matrices."""
        if self.own.shape[-2] == 1:
            return 1 + self.dot(other)
        return 1 + self.dot(other) + self.determinant() * other.determinant()

    def shrunk(self, other: "Matrix") -> "Matrix":
        """(A⁻¹ + B)⁻¹, for symmetric matrices. Either may be singular."""
        scale = _stored(1 / self.volume(other))
        if self.own.shape[-2] == 1:
            return self.scaled(scale)
        adjugate = Matrix(flipped(other.own), None if other.cross is None else -other.cross)
        return self.plus(adjugate.scaled(self.determinant())).scaled(scale)


class PairChain(NamedTuple):
    """The prior. The first φ is zero, so the first `noise` is the covariance of the first w.

    Attributes:
        passing: The variance of e, which both directions share.
    """

    constant: Matrix
    slope: Any
    noise: Matrix
    passing: Any = None

    def filtered(self, precision: Any) -> "PairFilter":
        xp, sites, shared = namespace(precision, self.slope), Matrix(precision), None
        if self.passing is not None:
            shared = _stored(self.passing * precision / (1 + self.passing * both(precision)))
            sites = sites.shrunk(Matrix(self.passing + 0 * precision, self.passing))
            sites = _stored(sites)

        def step(cov: Matrix, slope: Any, noise: Matrix, site: Matrix) -> tuple:
            cov = cov.scaled(slope**2).plus(noise).shrunk(site)
            return cov, cov

        zero = xp.zeros_like(precision[0])
        first = Matrix(zero, None if self.noise.cross is None else zero[:1])
        cov = _scan(step, first, (self.slope, self.noise, sites))
        found = PairFilter(self.slope, self.passing, shared, sites, cov, None, None, None)
        # Column a is the smoother's result for a constant of one in direction a.
        units = np.eye(len(zero), dtype=zero.dtype)[:, None, :, None]
        columns = [found.of_drift(sites.times(unit)) for unit in units]
        response = _from_columns([unit - x[0] for unit, x in zip(units, columns, strict=True)])
        information = _from_columns([x[1].sum(0, keepdims=True) for x in columns])
        if information.cross is not None:
            information = Matrix(information.own, both(information.cross) / 2)
        constant = self.constant.shrunk(information)
        return found._replace(response=response, information=information, constant=constant)

    def times(self, dual: Any) -> Any:
        """K times this, for the prior covariance K."""
        inputs = self.slope, self.noise.times(_discounted(self.slope, dual))
        drift = _scan(lambda w, slope, x: (slope * w + x,) * 2, 0 * dual[0], inputs)
        found = drift + self.constant.times(dual.sum(0, keepdims=True))
        return found if self.passing is None else found + self.passing * both(dual)

    def simulate(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """A draw of (interval, direction, pair) effects, in NumPy."""

        def normal(cov: Matrix, intervals: int) -> np.ndarray:
            """The sum of a part that the directions share and a part with opposite signs."""
            standard, cross = rng.normal(size=(intervals, *shape[1:])), cov.cross
            if cross is None:
                return np.sqrt(cov.own) * standard
            shared, opposed = (np.sqrt(np.maximum(cov.own + x, 0)) / 2 for x in (cross, -cross))
            return shared * both(standard) + opposed * (standard - flipped(standard))

        steps = normal(self.noise, shape[0])
        found = _scan(lambda w, slope, x: (slope * w + x,) * 2, 0 * steps[0], (self.slope, steps))
        if self.passing is not None:
            found += np.sqrt(self.passing) * rng.normal(size=(shape[0], 1, shape[2]))
        return found + normal(self.constant, 1)


class PairMeans(NamedTuple):
    """Posterior means. `dual` is K⁻¹ times the `value`, c + w + e."""

    value: Any
    dual: Any
    constant: Any
    drift: Any


class PairFilter(NamedTuple):
    """The forward pass, from which the posterior follows for any h.

    Attributes:
        shared: The Kalman gain of the transient noise, for each direction's prediction error.
        sites: The precision of the sites for c + w, with that noise integrated out.
        cov: The covariance of w after each interval's data, given c.
        response: The derivative of E[c + w | c, data] in c.
        information: The information on c, with w integrated out.
        constant: The posterior covariance of c.
    """

    slope: Any
    passing: Any
    shared: Any
    sites: Matrix
    cov: Matrix
    response: Any
    information: Any
    constant: Any

    def of_drift(self, shift: Any) -> tuple[Any, Any]:
        """The posterior mean of w given c = 0, and its dual."""

        def forward(mean: Any, slope: Any, cov: Matrix, site: Matrix, shift: Any) -> tuple:
            mean = slope * mean
            mean = mean + cov.times(shift - site.times(mean))
            return mean, mean

        def back(later: Any, slope: Any, cov: Matrix, site: Matrix, shift: Any, mean: Any) -> tuple:
            mean = mean + cov.times(later)
            return slope * (later + shift - site.times(mean)), mean

        inputs, zero = (self.slope, self.cov, self.sites, shift), 0 * self.cov.own[0]
        mean = _scan(back, zero, (*inputs, _scan(forward, zero, inputs)), True)
        return mean, shift - self.sites.times(mean)

    def means(self, shift: Any) -> PairMeans:
        if self.shared is not None:
            shift = shift - self.shared * both(shift)
        shift = _stored(shift)
        drift, dual = self.of_drift(shift)
        constant = _stored(self.constant.times(_stored(dual).sum(0, keepdims=True)))
        persistent = _stored(drift + self.response.times(constant))
        dual = shift - self.sites.times(persistent)
        value = persistent if self.passing is None else persistent + self.passing * both(dual)
        return PairMeans(value, dual, constant, persistent - constant)

    def predicted(self, chain: PairChain) -> Matrix:
        """The covariance of each w, given c and the earlier data."""
        return _before(self.cov).scaled(self.slope**2).plus(chain.noise)

    def later(self, chain: PairChain) -> Matrix:
        """The precision that the data after each interval add to its w, given c."""

        def step(later: Matrix, slope: Any, noise: Matrix, site: Matrix) -> tuple:
            return later.plus(site).shrunk(noise).scaled(slope**2), later

        zero = jax.tree.map(lambda x: 0 * x[0], self.cov)
        return _scan(step, zero, (self.slope, chain.noise, self.sites), True)

    def persistent_cov(self, later: Matrix) -> Matrix:
        """The posterior covariance of c + w."""
        return _stored(self.cov.shrunk(later)).plus(self.response.around(self.constant))

    def variance(self, persistent: Matrix) -> Any:
        """The posterior variance of c + w + e, from the result of `persistent_cov`."""
        if self.shared is None:
            return persistent.own
        moved = persistent.times(self.shared)
        left = self.passing * (1 - both(self.shared))
        return persistent.own - 2 * moved + both(self.shared * moved) + left

    def constant_information(self, chain: PairChain) -> Any:
        """What the data add to the precision of each direction's c, taken by itself."""
        prior = chain.constant.own + 1e-30
        slopes = chain.constant.scaled(1 / prior)
        gain = slopes.around(self.information.shrunk(chain.constant)).own
        return gain * prior / (self.constant.own + 1e-30)

    def log_determinant(self, chain: PairChain, precision: Any) -> Any:
        """log det(I + K Λ), for each pair."""
        volume = self.predicted(chain).volume(self.sites)
        if self.passing is not None:
            volume = volume * (1 + self.passing * both(precision))
        return log(volume).sum(0, keepdims=True) + log(chain.constant.volume(self.information))

    def score(self, chain: PairChain, means: PairMeans) -> Callable[[PairChain], Any]:
        """A linear function of the prior, with the gradient of the sites' log marginal likelihood.

        It uses the disturbance smoother's r and N, which stay accurate as a variance nears zero.
        The terms in `constant` average over the posterior of c.
        """
        later, dual = self.later(chain), _stored(means.dual)
        information = _stored(later.plus(self.sites).shrunk(self.predicted(chain)))
        own, by_constant = _discounted(self.slope, (dual, self.sites.after(self.response)))
        on_noise = _outer(own).plus(by_constant.around(self.constant)).minus(information)
        drift_response = self.response._replace(own=self.response.own - 1).scaled(-1)
        on_slope = both(own * _before(means.drift))
        on_slope += by_constant.after(self.constant).dot(_before(drift_response))
        on_slope -= self.slope * information.dot(_before(self.cov))
        total = dual.sum(0, keepdims=True)
        on_constant = _outer(total).minus(self.information.shrunk(chain.constant))
        on_passing = None
        if self.passing is not None:
            seen = self.sites.times(1 + 0 * dual)
            on_passing = both(dual) ** 2 - both(seen * (1 - self.persistent_cov(later).times(seen)))

        def linear(other: PairChain) -> Any:
            parts = [on_noise.dot(other.noise), 2 * on_slope * other.slope]
            parts += [on_constant.dot(other.constant)]
            parts += [] if on_passing is None else [on_passing * other.passing]
            return sum(x.sum() for x in parts) / 2

        return linear


def _outer(vector: Any) -> Matrix:
    cross = vector[..., :1, :] * vector[..., 1:, :] if vector.shape[-2] == 2 else None
    return Matrix(vector**2, cross)


def _before(tree: Any) -> Any:
    """The previous interval's values, and zero in the first interval."""
    return jax.tree.map(lambda x: namespace(x).concatenate([0 * x[:1], x[:-1]]), tree)


def _discounted(slope: Any, tree: Any) -> Any:
    """The backward recursion t_k = x_k + φ_{k+1} t_{k+1}."""

    def step(later: Any, slope: Any, now: Any) -> tuple:
        total = jax.tree.map(operator.add, later, now)
        return jax.tree.map(lambda x: slope * x, total), total

    return _scan(step, jax.tree.map(lambda x: 0 * x[0], tree), (slope, tree), True)


def _from_columns(columns: list[Any]) -> Matrix:
    if len(columns) == 1:
        return Matrix(columns[0])
    xp, first = namespace(*columns), np.arange(2)[None, :, None] == 0
    return _stored(Matrix(xp.where(first, *columns), xp.where(first, *columns[::-1])))


def _stored(tree: Any) -> Any:
    """XLA makes one kernel of a loop over tiny arrays, and cannot put a barrier in that."""
    leaves = jax.tree.leaves(tree)
    return tree if namespace(*leaves) is np or leaves[0].size < 256 else materialise(tree)


def _scan(step: Callable, first: Any, inputs: tuple, reverse: bool = False) -> Any:
    """The outputs of `step(state, *inputs)`, which returns the next state and an output."""
    leaves, tree = jax.tree.flatten(inputs)
    if namespace(*leaves, *jax.tree.leaves(first)) is not np:
        return jax.lax.scan(lambda state, x: step(state, *x), first, inputs, reverse=reverse)[1]
    order, outputs = -1 if reverse else 1, []
    for now in [*zip(*leaves, strict=True)][::order]:
        first, output = step(first, *tree.unflatten(now))
        outputs.append(output)
    return jax.tree.map(lambda *x: np.stack(x), *outputs[::order])
