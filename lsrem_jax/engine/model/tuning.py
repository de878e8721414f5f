"""The solvers' tuning constants. They affect the route to a maximum, but not the objective."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    #: For this many accepted steps, only the means and the sites are updated.
    warm_up: int = 4
    #: After these multiples of the warm-up, updates begin for: the prior variances and the
    #: presence; the jumps; and increases of the step variance. An earlier increase would absorb the
    #: jumps.
    stages: tuple[int, int, int] = (1, 2, 3)
    #: A variance changes by at most exp(this) in a step.
    log_variance_step: float = 1.0
    #: The secant method may lengthen or shorten a scoring step by up to this factor.
    secant_limit: float = 4.0
    #: The trust radius of an effect on a log or logit scale. That of a coordinate is half as large,
    #: since the squared distance has a derivative of two at a distance of one.
    trust_radius: float = 2.0
    #: A linear solve ends after this many steps, or at this fraction of its first residual.
    solver_steps: int = 30
    solver_tolerance: float = 0.2
    #: The preconditioner uses this fraction of a term's curvature, since the nodes' effects and
    #: positions can compensate for much of any change in the term.
    term_share: float = 0.3
    #: A rejected step is shortened by this factor. The damping and the trust radius change by
    #: powers of it.
    shrinkage: float = 0.4
    #: The least damping after a rejected step. The positions always have this much if the curvature
    #: is sampled.
    least_damping: float = 0.03
    #: The likelihood is concave in the drift, so it needs no more than this. More would magnify the
    #: rounding errors of single precision.
    most_drift_damping: float = 4.0
    #: The first change of a node's jumps needs a predicted gain of at least this.
    jump_threshold: float = 0.5
    #: A node that gains a jump gets this much more damping for that step. Jumps are revised only
    #: while the overall damping is below it.
    jump_damping: float = 0.5
    #: A sampled fit draws this many pairs for each pair with events, and four times as many for
    #: each node. A sampled curvature draws at least half as many for each node, or twice as many in
    #: an exact fit.
    sampled_pairs: int = 16
    #: Before its steps are averaged, a sampled fit takes this many iterations on one sample, and
    #: twice as many on the first. More would mostly fit that sample's noise.
    iterations_per_sample: int = 10
    #: A sample of pairs is large enough when the variance that it adds to the estimates is below
    #: this share of their posterior variance.
    sampling_noise: float = 0.05

    #: A filter extrapolates from this many past steps. After `filter_patience` rejected trials it
    #: takes plain EM steps, which shrink by `filter_shrinkage` at each overshoot.
    filter_memory: int = 10
    filter_patience: int = 25
    filter_shrinkage: float = 0.7
    #: A filter rejects a trial whose objective is more than this fraction of (|peak| + 1,000) below
    #: the peak, the highest objective so far.
    filter_slack: float = 0.05


TUNING = Tuning()
