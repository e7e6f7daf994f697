"""A summary in a few lines, for the terminal."""

from collections.abc import Iterator, Mapping
from typing import Any

MOST_ROWS = 40


def summary_lines(summary: Mapping[str, Any]) -> Iterator[str]:
    if "sweep" in summary:
        for run in summary["sweep"][:MOST_ROWS]:
            setting = ", ".join(f"{key} = {value}" for key, value in run["parameters"].items())
            yield f"{setting}: {'; '.join(_numbers(run)) if 'cells' in run else 'failed'}"
        if len(summary["sweep"]) > MOST_ROWS:
            yield f"and {len(summary['sweep']) - MOST_ROWS} more runs, in sweep.csv"
    else:
        yield from _numbers(summary)
    ranks = _counted(summary["ranks"], "rank")
    seconds = summary["seconds"]
    yield f"{seconds['solve']:.3g} s solving, {seconds['total']:.3g} s in all, on {ranks}"


def _numbers(summary: Mapping[str, Any]) -> Iterator[str]:
    work = (
        _counted(summary["samples"], "sample")
        if "statistics" in summary
        else _counted(summary["solves"], "solve")
    )
    yield f"{_counted(summary['cells'], 'cell')}, {_counted(summary['dofs'], 'unknown')}, {work}"
    for key in ("estimated_error", "true_error", "pressure_error"):
        if summary.get(key) is not None:
            yield f"{key.replace('_', ' ')} {summary[key]:.3g}"
    for name, value in summary.get("outputs", {}).items():
        error = (summary.get("output_errors") or {}).get(name)
        if name in summary.get("unbounded", ()):
            yield f"{name} = {value:.10g} on this mesh, but it has no finite value"
        else:
            place = summary.get("output_places", {}).get(name)
            where = f" at ({', '.join(f'{x:.6g}' for x in place)})" if place else ""
            yield f"{name} = {value:.10g}" + ("" if error is None else f" ± {error:.2g}") + where
    for name, entry in summary.get("statistics", {}).items():
        parts = (("mean", ".8g"), ("standard_error", ".2g"), ("variance", ".4g"))
        known = [
            f"{key.replace('_', ' ')} {entry[key]:{form}}"
            for key, form in parts
            if entry.get(key) is not None
        ]
        ending = " on this mesh, but it has no finite value" if name in summary.get("unbounded", ()) else ""
        yield f"{name}: {', '.join(known) or 'no sample succeeded'}{ending or _total(entry)}"
        for side in ("above", "below"):
            if found := entry.get(side):
                chance = f"probability {found['probability']:.4g}"
                if found["standard_error"] is not None:
                    chance += f", standard error {found['standard_error']:.2g}"
                yield f"{name} {side} {found['threshold']:g}: {chance}{ending or _total(found)}"


def _total(entry: Mapping[str, Any]) -> str:
    error = entry.get("error", {})
    if error.get("total") is None:
        return ""
    share = (
        "" if error["relative"] is None or error["relative"] >= 1 else f" ({100 * error['relative']:.2g} %)"
    )
    return f"; total error {error['total']:.2g}{share}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
