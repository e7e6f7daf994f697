"""A fixed number of quasi-Newton steps on node positions, for a batch of objectives at once."""

from collections.abc import Callable

import numpy as np

from meshtailor.fields import Floats

#: Motions (batch, size) to values (batch,), infinite where a motion is not allowed, and their gradients.
type Objective = Callable[[Floats], tuple[Floats, Floats]]
#: A step, the changes of the gradient and of the preconditioned gradient, and 1/(step·change).
type _Pair = tuple[Floats, Floats, Floats, Floats]

#: The root-mean-square strain of one step, at most.
_LONGEST_STEP = 0.3
#: After a step that failed, with and without a lesson on curvature.
_SHORTENING = (0.7, 0.4)
_MEMORY = 8


def descend(
    objective: Objective,
    precondition: Callable[[Floats], Floats],
    start: Floats,
    steps: int,
    first_strain: float,
    rate: float = np.inf,
) -> tuple[Floats, Floats]:
    """Lower each objective by L-BFGS: the best motions found, and the next step from them, untried.

    Each of the `steps` costs one evaluation and one back-substitution, as does the start. `precondition`
    inverts a stiffness whose energy is the mean squared strain. The first step is `rate` times its answer
    to the gradient, or less if that exceeds `first_strain`. A step that does not lower the objective is
    not taken, but still teaches its curvature. The rows never mix.
    """
    q, pairs = start, list[_Pair]()
    value, gradient = objective(q)
    smoothed = precondition(gradient)
    steepness = np.sqrt(np.abs(_dot(gradient, smoothed)))
    rates = np.minimum(rate, first_strain / np.where(steepness > 0, steepness, 1))
    trust = np.ones((len(q), 1))

    def next_step() -> Floats:
        direction = _direction(gradient, smoothed, pairs, rates)
        strain = np.sqrt(np.abs(_dot(direction, gradient)) * rates)
        return -trust * _LONGEST_STEP / np.maximum(strain, _LONGEST_STEP) * direction

    for _ in range(steps):
        step = next_step()
        trial = q + step
        new_value, new_gradient = objective(trial)
        barred, worse = ~np.isfinite(new_value), ~(new_value < value)
        new_gradient[barred] = gradient[barred]
        new_smoothed = precondition(new_gradient)
        change, smoothed_change = new_gradient - gradient, new_smoothed - smoothed
        curvature, weight = _dot(step, change), _dot(change, smoothed_change)
        convex = (curvature > 0) & (weight > 0)
        inverse = np.divide(1, curvature, out=np.zeros_like(curvature), where=convex)
        pairs = [*pairs[1 - _MEMORY :], (step, change, smoothed_change, inverse)]
        np.divide(curvature, weight, out=rates, where=convex)
        trust = np.where(worse[:, None], trust * np.where(convex, *_SHORTENING), np.minimum(1, 2 * trust))
        for new, old in ((trial, q), (new_value, value), (new_gradient, gradient), (new_smoothed, smoothed)):
            new[worse] = old[worse]
        q, value, gradient, smoothed = trial, new_value, new_gradient, new_smoothed
    return q, next_step()


def _direction(gradient: Floats, smoothed: Floats, pairs: list[_Pair], rates: Floats) -> Floats:
    """The two-loop recursion, with the preconditioner applied to each gradient only once."""
    shares = []
    for step, change, smoothed_change, inverse in reversed(pairs):
        shares.append(inverse * _dot(step, gradient))
        gradient, smoothed = gradient - shares[-1] * change, smoothed - shares[-1] * smoothed_change
    direction = rates * smoothed
    for step, change, _, inverse in pairs:
        direction += (shares.pop() - inverse * _dot(change, direction)) * step
    return direction


def _dot(left: Floats, right: Floats) -> Floats:
    return np.vecdot(left, right)[:, None]
