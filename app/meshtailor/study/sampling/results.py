"""What a sampler found, as fields and as entries of the summary."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.nodes import cell_nodes, lagrange_nodes
from meshtailor.stochastic.distribution import PROBABILITIES
from meshtailor.stochastic.statistics import Estimate, LevelTerm, SamplerResult
from meshtailor.stochastic.store import Records
from meshtailor.stochastic.streams import Stream
from meshtailor.stochastic.target import error_ratio
from meshtailor.study.sampling.mesh_bias import MeshBias
from meshtailor.study.sampling.methods import MethodResult, model_of
from meshtailor.study.sampling.transfer import evaluate

#: Failed samples that a message names. The summary lists them all.
NAMED_FAILURES = 10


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


def summary(
    outcome: MethodResult, names: Sequence[str], seed: int, measured: MeshBias | None, unbounded: set[str]
) -> dict[str, Any]:
    terms = outcome.result.terms
    finest = model_of(terms[-1].fine)
    sampling = {"method": outcome.method, "seed": seed, **finest.describe()}
    sampling["lost_variance"] = finest.inputs.lost_variance
    if replicates := getattr(terms[0].fine.points, "replicates", None):
        sampling["replicates"] = min(replicates, terms[0].count)
    if len(terms) > 1:
        sampling["levels"] = [{**model_of(term.fine).describe(), "samples": term.count} for term in terms]
    biases = {}
    if plan := outcome.plan:
        biases = {"discretisation": plan.discretisation, "truncation": plan.truncation}
    elif measured:
        biases, sampling["bias_solves"] = {"discretisation": measured.size}, measured.solves
    statistics = _statistics(outcome.result, names, biases, widened=bool(plan))
    for name in unbounded:
        statistics[name].pop("error", None)
    return {
        "cells": sampling["cells"],
        "dofs": sampling["dofs"],
        "samples": sum(term.count for term in terms),
        "sampling": sampling,
        "statistics": statistics,
        "output_errors": {name: entry.get("error", {}).get("total") for name, entry in statistics.items()},
        **({"unbounded": [name for name in names if name in unbounded]} if unbounded else {}),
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
    result: SamplerResult, names: Sequence[str], biases: dict[str, Floats], widened: bool
) -> dict[str, dict[str, Any]]:
    """By output. Errors hold the `biases`, and so do the intervals if they are `widened`."""
    estimate, distribution, keys = result.estimate, result.distribution, list(map(str, PROBABILITIES))
    bias = estimate.effect(sum(biases.values(), np.zeros(len(estimate.mean))))
    reach = estimate.half_width + widened * bias
    intervals = np.column_stack([estimate.mean - reach, estimate.mean + reach])
    entries: dict[str, dict[str, Any]] = {}
    for at, name in enumerate(names):
        mean, quantiles, (density, edges) = (
            estimate.mean[at],
            distribution.quantiles[:, at],
            distribution.histograms[at],
        )
        shifts = bias[at] * (quantiles / mean if estimate.one_signed[at] and mean else 1)
        entries[name] = {
            "mean": float(mean),
            "variance": float(estimate.variance[at]),
            "standard_deviation": float(estimate.deviation[at]),
            "standard_error": float(estimate.standard_error[at]),
            "interval": intervals[at].tolist(),
            **_error(estimate, biases, at),
            "quantiles": dict(zip(keys, quantiles.tolist(), strict=True)),
            "quantile_errors": dict(
                zip(keys, np.hypot(distribution.errors[:, at], shifts).tolist(), strict=True)
            ),
            "histogram": {"edges": edges.tolist(), "density": density.tolist()},
        }
    for at, passage in enumerate(estimate.passages, len(names)):
        entries[names[passage.limit.output]][passage.limit.side] = {
            "threshold": passage.limit.threshold,
            "probability": float(np.clip(estimate.mean[at], 0, 1)),
            "standard_error": float(estimate.standard_error[at]),
            "interval": intervals[at].clip(0, 1).tolist(),
            **_error(estimate, biases, at),
        }
    return entries


def _error(estimate: Estimate, biases: dict[str, Floats], at: int) -> dict[str, dict[str, float]]:
    """The entry `error` of a mean or a probability, if its bias is known."""
    if not biases:
        return {}
    total = estimate.error(np.sum(list(biases.values()), axis=0))[at]
    parts = {
        "sampling": estimate.standard_error[at],
        **{k: estimate.effect(v)[at] for k, v in biases.items()},
    }
    parts |= {"total": total, "relative": error_ratio(total, np.abs(estimate.mean[at]))}
    return {"error": {key: float(value) for key, value in parts.items()}}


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
