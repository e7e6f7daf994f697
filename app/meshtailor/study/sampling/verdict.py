"""What a sampled run must tell: the tolerances that it missed, and the numbers that are in doubt."""

from collections.abc import Sequence

import numpy as np

from meshtailor.errors import warn
from meshtailor.stochastic.plan import SamplingPlan
from meshtailor.stochastic.statistics import Estimate, SamplerResult
from meshtailor.stochastic.target import SIGNIFICANT, ErrorTarget, error_ratio
from meshtailor.study.accuracy import WARNED_ERROR
from meshtailor.study.sampling.mesh_bias import MeshBias


def _subjects(estimate: Estimate, names: Sequence[str]) -> list[str]:
    limits = [passage.limit for passage in estimate.passages]
    return [f"the mean of {name!r}" for name in names] + [
        f"the probability of {names[each.output]!r} {each.side} {each.threshold:g}" for each in limits
    ]


def no_finite_value(name: str) -> str:
    return (
        f"outputs.{name} has no finite value: the solution is singular there, so its statistics only "
        "reflect the mesh; read it at a distance, or average it over a patch"
    )


def missed(
    target: ErrorTarget, plan: SamplingPlan, result: SamplerResult, names: Sequence[str], blind: Sequence[str]
) -> str | None:
    """What misses its tolerance, and why. The mesh does not follow the `blind` keys."""
    estimate, bias = result.estimate, result.estimate.effect(plan.bias)
    errors, allowed = estimate.error(plan.bias), target.allowed(estimate, plan.bias)
    near_zero = target.is_near_zero(estimate, plan.bias) & (errors <= allowed) | plan.vanishing
    reasons = [
        no_finite_value(name) for name, has_none in zip(names, plan.unbounded, strict=False) if has_none
    ]
    for at in np.flatnonzero(~target.is_met(estimate, plan.bias) & ~plan.unbounded).tolist():
        subject, mean = _subjects(estimate, names)[at], estimate.mean[at]
        causes = [plan.limit, result.limit][:: 1 if bias[at] > estimate.standard_error[at] else -1]
        cause = causes[0] or causes[1] or "rounding errors are as large"
        if at >= len(names):
            asked = estimate.passages[at - len(names)].limit.tolerance
            found = f"is {mean:.3g} ± {errors[at]:.2g}" if mean > 0 else "is too small for any sample to show"
            reasons.append(f"{subject} {found}, which misses probability_tolerance = {asked:g}: {cause}")
        elif plan.vanishing[at] and estimate.one_signed[at]:
            reasons.append(
                f"{subject}, {mean:.3g} ± {errors[at]:.2g}, keeps shrinking as the mesh is refined: either "
                "it is zero (give sampling.absolute_tolerance), or the solution has a thin layer (give a "
                "mesh that resolves it, or adapt.method = 'hp')"
            )
        elif near_zero[at] and target.tolerance:
            reasons.append(
                f"{subject}, {mean:.3g} ± {errors[at]:.2g}, is too near zero "
                "for a relative tolerance (sampling.absolute_tolerance sets another)"
            )
        elif target.tolerance:
            reasons.append(
                f"{subject} has a relative error of {error_ratio(errors[at], abs(mean)):.2g}: {cause}"
            )
        else:
            reasons.append(f"{subject} has an error of {errors[at]:.2g}: {cause}")
    key = (
        f"tolerance = {target.tolerance:g}"
        if target.tolerance
        else f"absolute_tolerance = {target.absolute:g}"
    )
    if reasons:
        is_met = (target.is_met(estimate, plan.bias) & ~plan.unbounded)[: len(names)].all()
        return "; ".join(reasons) if is_met else f"sampling.{key} is not met: {'; '.join(reasons)}"
    return f"sampling.{key} may be missed, because the mesh does not follow {blind[0]}" if blind else None


def warn_of_bias(found: MeshBias, estimate: Estimate, names: Sequence[str], unbounded: set[str]) -> None:
    """Where it is above both the standard error and `WARNED_ERROR`."""
    bias, sources = estimate.effect(found.size), [*names, *(names[p.limit.output] for p in estimate.passages)]
    # A mean of zero has no size, so its bias must also stand out from its own noise.
    is_clear = estimate.one_signed | (found.size > SIGNIFICANT * found.noise)
    is_large = bias > np.fmax(estimate.standard_error, WARNED_ERROR * np.abs(estimate.mean))
    for at in np.flatnonzero(is_clear & is_large).tolist():
        size = abs(estimate.mean[at])
        share = f" ({100 * bias[at] / size:.0f} %)" if bias[at] < size else ""
        if sources[at] not in unbounded:
            warn(
                f"the mesh is too coarse for outputs.{sources[at]}: {_subjects(estimate, names)[at]} "
                f"has a bias of about {bias[at]:.2g}{share}, which its standard error leaves out; use a "
                "finer mesh or a higher degree, or give sampling.tolerance in place of samples"
            )


def warn_of_empty_counts(estimate: Estimate, names: Sequence[str]) -> None:
    for at in range(len(names), len(estimate.mean)):
        if estimate.mean[at] <= 0 and estimate.half_width[at] < 1:
            warn(
                f"{_subjects(estimate, names)[at]} is given as 0, since the samples do not show it, "
                f"but may be as high as {estimate.half_width[at]:.2g}"
            )
