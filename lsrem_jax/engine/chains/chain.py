"""The linear Gaussian state-space model of positions and activity, and its Kalman smoother.

A state moves as s_k = F_k s_{k−1} + N(0, Q_k), from a normal origin with mean zero. The chain's
value θ_k is the first entries of the state plus transient ("passing") noise, N(0, Ψ_k). K is the
prior covariance of all values. The data multiply the prior by the sites exp(h_k' θ_k − ½ θ_k' Λ_k
θ_k); h is called `shift` and Λ `precision`. The recursions are Durbin and Koopman's, which invert
neither Q nor Λ. Either may be zero, and Λ may be negative.

Arrays are (row, column, ..., interval, chain), in NumPy or JAX. In a fit the value is a scalar and
the state has one or two entries. Standard errors use the same code on whole blocks.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from lsrem_jax.engine import backend
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.numerics import matrices, scans
from lsrem_jax.engine.numerics.matrices import identity, inverse, namespace, product, sandwich

_TIME = -2


class Chain(NamedTuple):
    """The prior: the origin's covariance, F, Q and Ψ."""

    origin: AnyArray
    transition: AnyArray
    noise: AnyArray
    passing: AnyArray | None = None

    def filtered(self, precision: AnyArray) -> "Filtered":
        """The forward pass for the covariances, given the Λ of each interval."""
        xp, width = namespace(precision, self.noise), len(precision)
        share, effective = None, precision
        if self.passing is not None:
            share = inverse(identity(precision) + product(self.passing, precision))
            effective = product(precision, share)

        def step(cov: AnyArray, transition: AnyArray, noise: AnyArray, site: AnyArray) -> AnyArray:
            return _update(sandwich(transition, cov) + noise, site)[0]

        shape = np.broadcast_shapes(self.noise.shape[2:], precision.shape[2:])
        origin = xp.broadcast_to(self.origin, (*self.origin.shape[:2], *shape[:-2], 1, shape[-1]))
        inputs = self.transition, self.noise, effective
        if _in_parallel(xp):
            before = _riccati_in_parallel(origin, *inputs)
        else:
            before = scans.stepped(step, origin, inputs, _TIME)
        predicted = sandwich(self.transition, before) + self.noise
        cov, kept, gain = _update(predicted, effective)
        carry = product(kept, self.transition)
        return Filtered(self, precision, share, predicted, cov, kept[:width, :width], gain, carry)

    def variance_of(self, weights: AnyArray) -> Any:
        """w' K w, the prior variance of a weighted sum of the values, as a sum of squares."""
        parts = zip((self.noise, self.origin, self.passing), self._on_noise(weights), strict=True)
        return sum((x * product(cov, x)).sum() for cov, x in parts if cov is not None)

    def times(self, weights: np.ndarray) -> np.ndarray:
        """K times these columns, in NumPy."""
        on_steps, on_origin, _ = self._on_noise(weights)
        passing = 0 if self.passing is None else product(self.passing, weights)
        steps = product(self.noise, on_steps), product(self.origin, on_origin)
        return self._added_up(*steps)[: len(weights)] + passing

    def _on_noise(self, weights: AnyArray) -> tuple[Any, Any, Any]:
        """The gradient of w' θ in the steps, in the origin and in the transient noise."""
        back, width = self.transition.swapaxes(0, 1), len(weights)
        added = product(back[:, :width], weights)
        later = _recurrence(back, {"mean": added}, reverse=True)["mean"]
        on_steps = later + product(identity(back)[:, :width], weights)
        return on_steps, (product(back, later) + added)[..., :1, :], weights

    def _added_up(self, steps: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """The states that these steps lead to."""
        steps[:, :, :1] += product(self.transition[:, :, :1], origin)
        return (
            product(self.transition, _recurrence(self.transition, {"mean": steps})["mean"]) + steps
        )

    def simulate(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Draws of the values from the prior, in NumPy: (entry, draw, interval, chain)."""

        def normal(cov: Any, intervals: int) -> np.ndarray:
            standard = rng.normal(size=(len(cov), shape[1], intervals, shape[-1]))
            return product(matrices.root(cov), standard)

        states = self._added_up(normal(self.noise, shape[_TIME]), normal(self.origin, 1))
        return states[: shape[0]] + (
            0 if self.passing is None else normal(self.passing, shape[_TIME])
        )


class Filtered(NamedTuple):
    """The forward pass for the covariances, from which the posterior follows for any h.

    Attributes:
        share: (I + Ψ Λ)⁻¹, the derivative of a value's posterior mean in the state.
        predicted, cov: The state's covariance P, before and after each interval's data.
        kept: (I + P Λ)⁻¹, the weight of the predicted value in the filtered one.
        gain: The precision of the prediction error.
        carry: The derivative of each filtered mean in the one before.
    """

    chain: Chain
    precision: AnyArray
    share: AnyArray | None
    predicted: AnyArray
    cov: AnyArray
    kept: AnyArray
    gain: AnyArray
    carry: AnyArray

    @property
    def _seen(self) -> AnyArray:
        """The rows of F that predict the value."""
        return self.chain.transition[: len(self.precision)]

    def predictions(self, shift: AnyArray) -> AnyArray:
        """The mean of each value, given the earlier intervals."""
        return product(self._seen, self._forward(shift)[1])

    def values(self, shift: AnyArray) -> AnyArray:
        """The posterior means of the values: (K⁻¹ + Λ)⁻¹ h, for their prior covariance K."""
        return self.smoothed(shift, False)[1]

    def covariances(self) -> AnyArray:
        """The posterior covariance of each value."""
        return self.smoothed(None, True)[2]

    def smoothed(self, shift: AnyArray | None, covariances: bool) -> tuple[Any, Any, Any]:
        """One backward pass: the means of the states and of the values, and `covariances`."""
        width, seen, passing = len(self.precision), self._seen.swapaxes(0, 1), self.chain.passing
        added, states, values, cov = {}, None, None, None
        if shift is not None:
            effective, before, states = self._forward(shift)
            expected = product(self.gain, self._seen, before)
            added["mean"] = product(seen, product(self.kept.swapaxes(0, 1), effective) - expected)
        if covariances:
            added["cov"] = sandwich(seen, self.gain)
        later = _recurrence(self.carry.swapaxes(0, 1), added, reverse=True)
        if states is not None:
            states = states + product(self.cov, later["mean"])
            values = states[:width]
            if self.share is not None:
                values = product(self.share, values + product(passing, shift))
        if covariances:
            cov = self.cov[:width, :width] - sandwich(self.cov[:width], later["cov"])
            if self.share is not None:
                cov = sandwich(self.share, cov) + product(self.share, passing)
        return states, values, cov

    def lag_covariances(self) -> AnyArray:
        """The posterior covariance of each state with the next, from the origin on."""
        xp, back = namespace(self.cov), self.carry.swapaxes(0, 1)
        added = {"cov": sandwich(self._seen.swapaxes(0, 1), self.gain)}
        later = _recurrence(back, added, reverse=True)["cov"]
        origin = xp.broadcast_to(self.chain.origin, self.cov[..., :1, :].shape)
        before = xp.concatenate([origin, self.cov[..., :-1, :]], _TIME)
        return product(before, back, identity(later) - product(later, self.cov))

    def disturbances(self, shift: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Durbin and Koopman's r and N: the score and information of each step of a walk."""
        dual = shift - product(self.precision, self.values(shift))
        later = _recurrence(self.carry, {"cov": self.gain}, reverse=True)["cov"]
        score = namespace(dual).cumsum(dual[..., ::-1, :], _TIME)[..., ::-1, :]
        return score, self.gain + sandwich(self.carry, later)

    def _forward(self, shift: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """h with the transient noise integrated out, and the means before and after each update."""
        effective = shift if self.share is None else product(self.share.swapaxes(0, 1), shift)
        added = product(self.cov[:, : len(self.precision)], effective)
        before = _recurrence(self.carry, {"mean": added})["mean"]
        return effective, before, product(self.carry, before) + added


def _update(predicted: Any, site: Any) -> tuple[Any, Any, Any]:
    """The filtered covariance, the matrix I − (Kalman gain) H, and the innovation's precision."""
    xp, width = namespace(predicted, site), len(site)
    kept = inverse(identity(site) + product(predicted[:width, :width], site))
    gain = product(site, kept)
    if width == len(predicted):
        return product(kept, predicted), kept, gain
    left = xp.concatenate([kept, -product(predicted[width:, :width], gain)])
    right = identity(predicted)[:, width:]
    kept = xp.concatenate([left, xp.broadcast_to(right, right.shape[:2] + left.shape[2:])], 1)
    # The first rows are computed without cancellation, so the upper triangle is the more accurate.
    cov, upper = product(kept, predicted), identity(predicted).cumsum(1) > 0
    return xp.where(upper, cov, cov.swapaxes(0, 1)), kept, gain


def _recurrence(matrix: Any, added: dict[str, Any], reverse: bool = False) -> dict[str, Any]:
    """Run x ← A x + b ("mean") and X ← A X A' + B ("cov") from zero. Gives each step's input."""
    xp, acts = namespace(matrix, *added.values()), {"mean": product, "cov": sandwich}
    zeros = {name: xp.zeros_like(x[..., :1, :]) for name, x in added.items()}

    def step(state: dict, matrix: Any, added: dict) -> dict:
        return {name: acts[name](matrix, x) + added[name] for name, x in state.items()}

    def then(first: tuple, second: tuple) -> tuple:
        return product(second[0], first[0]), step(first[1], *second)

    def shifted(after: Any, zero: Any) -> Any:
        parts = [after[..., 1:, :], zero] if reverse else [zero, after[..., :-1, :]]
        return xp.concatenate(parts, _TIME)

    if not _in_parallel(xp):
        return scans.stepped(step, zeros, (matrix, added), _TIME, reverse)
    return jax.tree.map(shifted, scans.composed(then, (matrix, added), _TIME, reverse)[1], zeros)


def _riccati_in_parallel(origin: Any, transition: Any, noise: Any, site: Any) -> Any:
    """The filtered covariance before each interval, as in Särkkä and García-Fernández (2021).

    A run of intervals is described by the regression of its last state on the state before the run
    (a matrix and a residual covariance), and by the information that its data hold on that earlier
    state. Two such runs compose associatively.
    """

    def then(first: tuple, second: tuple) -> tuple:
        (slope, cov, information), (next_slope, next_cov, next_information) = first, second
        kept = matrices.inverse(identity(cov) + product(cov, next_information))
        return (
            product(next_slope, kept, slope),
            sandwich(next_slope, product(kept, cov)) + next_cov,
            sandwich(slope.swapaxes(0, 1), product(next_information, kept)) + information,
        )

    xp, (cov, kept, gain) = namespace(noise), _update(noise, site)
    runs = product(kept, transition), cov, sandwich(transition[: len(site)].swapaxes(0, 1), gain)
    after = then((0 * origin, origin, 0 * origin), scans.composed(then, runs, _TIME))[1]
    return xp.concatenate([origin, after[..., :-1, :]], _TIME)


def _in_parallel(xp: Any) -> bool:
    return xp is not np and backend.current().parallel_in_time
