"""A fixed number of quasi-Newton steps on node positions, for a batch of objectives at once."""

from collections.abc import Callable

import numpy as np

from meshtailor.fields import Floats

#: Motions (batch, size) to values (batch,), infinite where a motion is not allowed, and their gradients.
type Objective = Callable[[Floats], tuple[Floats, Floats]]

#: The root-mean-square strain of one step, at most.
_LONGEST_STEP = 0.3
_SHORTENING = 0.4
_MEMORY = 8


def descend(
    objective: Objective,
    precondition: Callable[[Floats], Floats],
    start: Floats,
    steps: int,
    first_strain: float,
    rate: float = np.inf,
) -> Floats:
    """Lower each objective by L-BFGS, with one evaluation and one back-substitution a step.

    `precondition` inverts a stiffness whose energy is the mean squared strain; the first step is `rate`
    times its answer to the gradient, or less if that exceeds `first_strain`. A step that does not lower the objective is not taken, but still
    teaches its curvature. The rows never mix.
    """
    q = start
    value, gradient = objective(q)
    smoothed = precondition(gradient)
    steepness = np.sqrt(np.abs(_dot(gradient, smoothed)))
    rates, trust = (
        np.minimum(rate, first_strain / np.where(steepness > 0, steepness, 1)),
        np.ones((len(q), 1)),
    )
    pairs: list[tuple[Floats, Floats, Floats, Floats]] = []
    for remaining in reversed(range(steps)):
        direction = _direction(gradient, smoothed, pairs, rates)
        strain = np.sqrt(np.abs(_dot(direction, gradient)) * rates)
        step = -trust * _LONGEST_STEP / np.maximum(strain, _LONGEST_STEP) * direction
        new_value, new_gradient = objective(q + step)
        better = (new_value < value)[:, None]
        q = np.where(better, q + step, q)
        if not remaining:
            break
        new_gradient = np.where(np.isfinite(new_value)[:, None], new_gradient, gradient)
        new_smoothed = precondition(new_gradient)
        change, smoothed_change = new_gradient - gradient, new_smoothed - smoothed
        curvature, weight = _dot(step, change), _dot(change, smoothed_change)
        convex = (curvature > 0) & (weight > 0)
        inverse = np.divide(1, curvature, out=np.zeros_like(curvature), where=convex)
        pairs = [*pairs[1 - _MEMORY :], (step, change, smoothed_change, inverse)]
        np.divide(curvature, weight, out=rates, where=convex)
        trust = np.where(
            better, np.minimum(1, trust / _SHORTENING), trust * np.where(convex, 0.7, _SHORTENING)
        )
        value = np.where(better[:, 0], new_value, value)
        gradient, smoothed = (
            np.where(better, new_gradient, gradient),
            np.where(better, new_smoothed, smoothed),
        )
    return q


def _direction(
    gradient: Floats, smoothed: Floats, pairs: list[tuple[Floats, Floats, Floats, Floats]], rates: Floats
) -> Floats:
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
