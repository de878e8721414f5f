"""Every constant that steers a fit. They change the route to a maximum, not the maximum."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    #: Accepted steps that hold all variances at their start, while the means find their places.
    warm_up: int = 4
    #: After so many times that, these are set free: the variances and the presence, the jumps, and
    #: a rise in the variance of the other steps. Sooner, it would take the place of the jumps.
    stages: tuple[int, int, int] = (1, 2, 3)
    #: A variance changes by at most exp(this) in a step.
    log_variance_step: float = 1.0
    #: The secant may lengthen or shorten a scoring step by up to this factor.
    secant_limit: float = 4.0
    #: The trust radius of a level on a log or logit scale. That of a coordinate is half of it,
    #: since the squared distance has slope two at one.
    trust_radius: float = 2.0
    #: A linear solve ends after this many steps, or at this share of its first residual.
    solver_steps: int = 30
    solver_tolerance: float = 0.2
    #: The preconditioner gives a term this share of its curvature, since the nodes' levels and
    #: positions can take over much of any change in it.
    term_share: float = 0.3
    #: The factor of a step that was rejected. The damping and the reach change by powers of it.
    shrinkage: float = 0.4
    #: The least damping after a rejection, and that of the positions if the curvature is sampled.
    least_damping: float = 0.03
    #: The likelihood is concave in the drift, so it needs no more than this. More would magnify the
    #: rounding errors of single precision.
    most_drift_damping: float = 4.0
    #: A first change of a node's jumps must promise this gain.
    jump_margin: float = 0.5
    #: A node's step is damped by this much as it gains a jump. None is tried under more damping.
    jump_damping: float = 0.5
    #: A sampled fit draws this many pairs for each that met, and four times as many for each node.
    #: A sampled curvature draws half as many for each node or more, and twice as many if exact.
    sampled_pairs: int = 16
    #: A sample of pairs is large enough when the variance that it adds to the estimates is below
    #: this share of their posterior variance.
    sampling_noise: float = 0.05

    #: A filter extrapolates from this many past steps. After so many rejected trials it takes
    #: plain steps, which shrink by this factor at each overshoot.
    filter_memory: int = 10
    filter_patience: int = 25
    filter_shrinkage: float = 0.7
    #: A filter whose objective has lost this share of itself (plus 1,000) is running away.
    filter_slack: float = 0.05


TUNING = Tuning()
