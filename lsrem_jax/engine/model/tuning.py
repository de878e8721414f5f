"""Every constant that steers EM. They change the route to a maximum, not the maximum."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    #: Accepted steps that hold all variances at their start, which makes them a static fit. The
    #: shorter steps of a sampled fit need twice as many.
    warm_up: int = 4
    #: A variance changes by at most exp(this) in a step, so that none collapses on early evidence.
    log_variance_step: float = 1.0
    #: Variances stay above exp(this), so that zero never absorbs one.
    log_variance_floor: float = -35.0
    #: Curvature is raised until no level on a log or logit scale moves further than this.
    level_trust_radius: float = 2.0
    #: Likewise for a position.
    position_trust_radius: float = 1.0
    #: A node's variance grows by at most this factor in a step.
    variance_growth: float = 3.0
    #: The share of a variational step that is taken. All nodes move at once, and two that pull on
    #: each other would overshoot with full steps.
    variational_step_size: float = 0.7
    #: L-BFGS ends after this many steps, or when its squared gradient has shrunk by this factor.
    newton_steps: int = 30
    newton_tolerance: float = 1e-4
    #: Fewer steps do where EM has momentum, which carries on what they leave undone.
    brief_newton_steps: int = 10
    #: Fewer still do where the gradient is noisy.
    sampled_newton_steps: int = 4

    #: The factors on the step size after an accepted step, and after a rejected plain one.
    step_growth: float = 1.5
    step_shrinkage: float = 0.5
    #: The ridge on the scaled curvature of Anderson's method: its start, its range, and its
    #: factors after an accepted and after a rejected trial.
    damping: float = 0.1
    damping_range: tuple[float, float] = (1e-4, 1.0)
    damping_factors: tuple[float, float] = (0.5, 10.0)
    #: The share of an extrapolation that is tried again after a rejection.
    backtracking: float = 0.3
    #: After this many rejections in a row the past steps are forgotten.
    rejections_to_forget: int = 2
    #: After this many, the step is worked out again with the variances held.
    rejections_to_restart: int = 4

    #: With momentum: the first step size, and the largest share of the last move that is kept.
    momentum_step_size: float = 0.4
    momentum: float = 0.95
    #: Momentum that fails within this many steps was an oscillation, not a passed summit. The step
    #: size then shrinks for good by this factor, but not below this size.
    oscillation_steps: int = 15
    oscillation_shrinkage: float = 0.8
    least_momentum_step_size: float = 0.15
    #: A step with momentum promises this many times its gain.
    momentum_horizon: float = 5.0

    #: A sampled curvature is heeded only where it exceeds the steady one by this factor.
    curvature_excess: float = 2.5
    #: A sampled fit keeps less momentum, which would carry its noise too.
    sampled_momentum: float = 0.9
    #: Its first stage lets noise scatter the means by about this share of their posterior variance,
    #: but takes at least this share of the full steps and momentum.
    scatter: float = 0.3
    least_pace: float = 0.02
    #: It drops its momentum at a loss of this many times the usual size of a gain.
    unusual_loss: float = 3.0
    #: It averages windows of iterations. The first hold this many, and each stage adds half as
    #: many. Its pace is lower by this factor.
    window: int = 8
    stages: int = 3
    stage_shrinkage: float = 0.4
    #: A stage ends when an iteration gains less than this many tolerances, scaled by the first
    #: stage's step size, and no log variance has risen by this much since the last window.
    sampled_tolerance: float = 500.0
    window_growth: float = 1.0
    #: Each later stage may gain this many times more, since it gains by the fading of the scatter.
    fading_gain: int = 4

    #: Convergence needs this many accepted steps in a row that pass the test,
    calm_steps: int = 3
    #: with a step size above this, since a short step gains little anywhere,
    least_calm_step_size: float = 0.1
    #: and no log variance rising by this much.
    calm_growth: float = 0.02
    #: Below this step size EM has stalled.
    stalled_step_size: float = 1e-6

    #: An inexact objective that has lost this share of itself (plus 1,000) is running away.
    slack: float = 0.05
    #: A filter's path can jump as the parameters change, and then no extrapolation holds. After
    #: this many rejections it takes plain steps, which shrink by this factor at each overshoot
    #: and count as stalled below this size.
    filter_patience: int = 25
    filter_shrinkage: float = 0.7
    filter_stalled_step_size: float = 0.005


TUNING = Tuning()
