"""What a sampler found, as fields and as entries of the summary."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, cast

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.nodes import cell_nodes, lagrange_nodes
from meshtailor.stochastic.pilot import SamplingPlan
from meshtailor.stochastic.statistics import PROBABILITIES, LevelTerm, SamplerResult
from meshtailor.stochastic.store import Records
from meshtailor.stochastic.streams import Stream
from meshtailor.stochastic.target import ErrorTarget, error_ratio
from meshtailor.study.sampling.methods import MethodResult
from meshtailor.study.sampling.models import FieldModel
from meshtailor.study.sampling.transfer import evaluate

#: Failed samples that a message names. The summary lists them all.
NAMED_FAILURES = 10


def model_of(stream: Stream) -> FieldModel:
    return cast(FieldModel, stream.model)


def field_statistics(terms: Sequence[LevelTerm], records: Records) -> tuple[Floats, Floats]:
    """The mean and the standard deviation of u at the finest model's nodes. On rank 0."""
    finest = model_of(terms[-1].fine).solver
    total = _mean_and_variance(terms[-1].fine, records)
    nodes = lagrange_nodes(finest.mesh, finest.degree)[0] if len(terms) > 1 else np.empty(0)
    for term, above in pairwise(terms):
        assert above.coarse
        solver = model_of(term.fine).solver
        change = _mean_and_variance(term.fine, records) - _mean_and_variance(above.coarse, records)
        at_cells = change[cell_nodes(solver.mesh, solver.degree)]
        # Outside a coarser mesh, the finer levels' own samples are the estimate.
        total += np.nan_to_num(evaluate(solver.mesh, solver.degree, at_cells, nodes))
    return total[..., 0], np.sqrt(total[..., 1].clip(min=0))


def _mean_and_variance(stream: Stream, records: Records) -> Floats:
    moments = records[stream.name].moments
    assert moments
    unbiased = moments.weight / max(moments.weight - 1, 1) if stream.weights is None else 1
    return np.stack([moments.mean, unbiased * moments.variance], axis=-1)


def summary(outcome: MethodResult, names: Sequence[str], seed: int) -> dict[str, Any]:
    terms = outcome.result.terms
    finest = model_of(terms[-1].fine)
    sampling = {"method": outcome.method, "seed": seed, **finest.describe()}
    sampling["lost_variance"] = finest.field.lost_variance
    if replicates := getattr(terms[0].fine.points, "replicates", None):
        sampling["replicates"] = min(replicates, terms[0].count)
    if len(terms) > 1:
        sampling["levels"] = [{**model_of(term.fine).describe(), "samples": term.count} for term in terms]
    return {
        "cells": sampling["cells"],
        "dofs": sampling["dofs"],
        "samples": sum(term.count for term in terms),
        "sampling": sampling,
        "statistics": _statistics(outcome.result, names, outcome.plan),
    }


def choice(summary: dict[str, Any]) -> str:
    """What was chosen for a tolerance, in words."""
    chosen = summary["sampling"]
    levels = f" on {len(chosen['levels'])} levels" if "levels" in chosen else ""
    motion = {"none": "", "r": ", moved for each sample"}.get(chosen["adapt"], ", refined for each sample")
    return (
        f"chose {chosen['method']}{levels} with {chosen['modes']} modes, and "
        f"{chosen.get('element', 'elements')} of degree {chosen['degree']} on {chosen['cells']} cells{motion}"
    )


def _statistics(
    result: SamplerResult, names: Sequence[str], plan: SamplingPlan | None
) -> dict[str, dict[str, Any]]:
    """By output. After a pilot, the interval and the error hold the bias too."""
    estimate, distribution = result.estimate, result.distribution
    bias = plan.bias if plan else np.zeros(len(names))
    entries = {}
    for at, name in enumerate(names):
        mean, reach = float(estimate.mean[at]), float(estimate.half_width[at] + bias[at])
        density, edges = distribution.histograms[at]
        entries[name] = {
            "mean": mean,
            "variance": float(estimate.variance[at]),
            "standard_deviation": float(estimate.deviation[at]),
            "standard_error": float(estimate.standard_error[at]),
            "interval": [mean - reach, mean + reach],
            "quantiles": dict(
                zip(map(str, PROBABILITIES), distribution.quantiles[:, at].tolist(), strict=True)
            ),
            "histogram": {"edges": edges.tolist(), "density": density.tolist()},
        }
        if plan:
            total = np.hypot(estimate.standard_error[at], bias[at])
            entries[name]["error"] = {
                "sampling": float(estimate.standard_error[at]),
                "discretisation": float(plan.discretisation[at]),
                "truncation": float(plan.truncation[at]),
                "total": float(total),
                "relative": float(error_ratio(total, np.abs(estimate.mean[at]))),
            }
    return entries


def missed(
    target: ErrorTarget, plan: SamplingPlan, result: SamplerResult, names: Sequence[str]
) -> str | None:
    """The sentence that says which outputs miss the tolerance, and why."""
    estimate, reasons = result.estimate, []
    errors, allowed = np.hypot(estimate.standard_error, plan.bias), target.allowed(estimate, plan.bias)
    near_zero = target.is_near_zero(estimate, plan.bias) & (errors <= allowed) | plan.vanishing
    for at in np.flatnonzero(~target.is_met(estimate, plan.bias)).tolist():
        if near_zero[at]:
            reasons.append(
                f"the mean of {names[at]!r}, {estimate.mean[at]:.3g} ± {errors[at]:.2g}, is too near zero "
                "for a relative tolerance (sampling.absolute_tolerance sets another)"
            )
            continue
        causes = [plan.limit, result.limit][:: 1 if plan.bias[at] > estimate.standard_error[at] else -1]
        cause = causes[0] or causes[1] or "rounding errors are as large"
        relative = error_ratio(errors[at], np.abs(estimate.mean[at]))
        reasons.append(f"the mean of {names[at]!r} has a relative error of {relative:.2g}: {cause}")
    return f"sampling.tolerance = {target.tolerance:g} is not met: {'; '.join(reasons)}" if reasons else None


def failures(terms: Sequence[LevelTerm], records: Records, only: Ints | None = None) -> list[dict[str, Any]]:
    """The failed samples. Over several levels, `sample` is the row and `index` counts within the level."""
    found, row = [], 0
    for level, term in enumerate(terms):
        reasons = {
            i: why for stream, _ in term.requests() for i, why in records[stream.name].failures.items()
        }
        for index in sorted(i for i in reasons if i < term.count):
            sample, number = (row + index, index) if only is None else (int(only[index]),) * 2
            place = {"level": level, "index": number} if len(terms) > 1 else {}
            found.append({"sample": sample, **place, "reason": reasons[index]})
        row += term.count
    return found


def failure_message(failed: Sequence[dict[str, Any]], total: int) -> str | None:
    if not failed:
        return None
    named, first = failed[:NAMED_FAILURES], failed[0]
    listed = ", ".join(str(entry["sample"]) for entry in named) + ", ..." * (len(failed) > len(named))
    return (
        f"{len(failed)} of {total} samples failed ({listed}). The statistics lack them and may be biased. "
        f"Sample {first['sample']}: {first['reason']}. "
        f"Run it alone with --set 'sampling.only=[{first.get('index', first['sample'])}]' and another --out"
    )
