"""Seeded problems with known answers, through `meshtailor.run`: is a wrong number ever passed off as right?

The seed fixes a problem, its family and what is asked of it. The exit status is 1 if a success is false
or a run fails. With `--seeds`, each case is printed, as JSON that `meshtailor.run` takes.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from mpi4py import MPI
from reliability_problems import FAMILIES, Known, Table, between

import meshtailor

MODES = ("plain", "energy", "outputs", "automatic")
#: What automatic accuracy promises, and the error of an output above which any run must warn of it.
AUTOMATIC, WARNED = 0.01, 0.05
#: The known values are this accurate, so smaller errors say nothing of an estimate.
KNOWN_TO = 1e-10
#: Keeps a run that cannot succeed short.
MAX_DOFS = 15_000


@dataclass
class Run:
    seed: int
    family: str
    kind: str
    mode: str
    seconds: float = 0.0
    dofs: int = 0
    #: The limit that it reported, or the error that it raised.
    limit: str | None = None
    failure: str | None = None
    false_norm: str | None = None
    false_outputs: list[str] = field(default_factory=list)
    #: The relative errors of each output: the true one, and the stated one, which is NaN if there is none.
    errors: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def uncovered(self) -> list[str]:
        return [name for name, (true, stated) in self.errors.items() if not true <= stated + KNOWN_TO]

    @property
    def findings(self) -> list[str]:
        low = [
            "{}: error {:.2g}, stated {:.2g}".format(name, *self.errors[name])
            for name in self.uncovered
            if np.isfinite(self.errors[name][1])
        ]
        false = [f"FALSE {text}" for text in (self.false_norm, *self.false_outputs) if text]
        return [*([f"FAILED {self.failure}"] if self.failure else []), *false, *low]


def kind_of(seed: int) -> tuple[str, str]:
    """The family and the mode."""
    return list(FAMILIES)[seed % len(FAMILIES)], MODES[seed // len(FAMILIES) % len(MODES)]


def problem_for(seed: int) -> Known:
    """With the settings of its mode."""
    rng, (family, mode) = np.random.default_rng(seed), kind_of(seed)
    known = FAMILIES[family](rng)
    case = known.case
    physics, mesh = case.get("diffusion") or case["elasticity"], case["mesh"]
    if mode != "energy" and physics.keys() & {"source", "body_force"}:
        del physics["exact"]  # only the true error in the norm, and a derived load, need it
    if mode == "plain":
        degree = int(rng.integers(1, 4))
        if "diffusion" in case:
            physics["degree"] = degree
        else:
            physics |= (
                {"element": "taylor-hood", "degree": degree} if degree > 1 else {"element": "biorthogonal"}
            )
        if "interval" in mesh:
            mesh["cells"] = int(between(rng, 4, 400))
        elif len(mesh.get("polygon", ())) == 4:
            mesh["cells"] = [int(between(rng, 4, 40)), int(between(rng, 2, 20))]
    elif mode != "automatic":
        method = str(rng.choice(["hp", "h", "p"], p=[0.7, 0.2, 0.1]))
        tolerance = between(rng, 1e-4, 5e-2) if method == "hp" else between(rng, 1e-2, 1e-1)
        case["adapt"] = {"method": method, "tolerance": tolerance, "goal": mode, "max_dofs": MAX_DOFS}
    return known


def solved(known: Known) -> Table:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True):
        case = known.case
        if known.geometry:
            path = Path(folder, case["mesh"]["file"])
            path.write_text(known.geometry)
            case = case | {"mesh": {"file": str(path)}}
        return meshtailor.run(case, comm=MPI.COMM_SELF).summary


def run(seed: int) -> Run:
    (family, mode), known = kind_of(seed), problem_for(seed)
    result, start = Run(seed, family, known.kind, mode), time.process_time()
    try:
        judge(result, known, solved(known))
    except Exception as error:  # one problem must not hide the others
        result.failure = f"{type(error).__name__}: {error}"
    result.seconds = time.process_time() - start
    return result


def judge(result: Run, known: Known, summary: Table) -> None:
    result.dofs, result.limit = summary["dofs"], summary["limit"]
    values, stated = summary["outputs"], summary.get("output_errors") or {}
    tolerance, said = known.case.get("adapt", {}).get("tolerance"), summary["warnings"]
    if result.mode == "automatic" and said:
        result.limit = result.limit or said[0]
    if result.mode == "energy" and summary["converged"]:
        error = summary["true_error"]
        if "energy" in values:
            # ‖u − u_h‖ ≥ |‖u‖ − ‖u_h‖| holds even if `true_error` steps over a feature.
            error = max(error, abs(1 - np.sqrt(values["energy"] / known.values["energy"])))
        if not error <= tolerance:
            result.false_norm = f"norm: error {error:.2g}, tolerance {tolerance:.2g}"
    for name, value in known.values.items():
        true = abs(values[name] / value - 1)
        result.errors[name] = true, np.nan if stated.get(name) is None else stated[name] / abs(value)
        promised = {"outputs": tolerance, "automatic": AUTOMATIC}.get(result.mode)
        if promised and result.limit is None:
            bound = promised
        else:
            # A warning that names no output, such as one of data that the mesh misses, is about them all.
            warned = any(f"outputs.{name}" in text or "outputs." not in text for text in said)
            bound = np.inf if warned or result.limit else WARNED
        if not true <= bound:
            result.false_outputs.append(f"{name}: error {true:.2g}, promised {bound:.2g}")


def row(name: str, runs: list[Run]) -> str:
    ended = [one for one in runs if one.failure is None]
    pairs = [pair for one in ended for pair in one.errors.values()]
    ratios = [stated / true for true, stated in pairs if true > KNOWN_TO and not np.isnan(stated)]
    cells = (
        len(runs),
        sum(one.limit is not None for one in ended),
        len(runs) - len(ended),
        sum(one.false_norm is not None for one in ended),
        sum(bool(one.false_outputs) for one in ended),
        f"{100 * sum(not one.uncovered for one in ended) / max(len(ended), 1):.1f} %",
        f"{np.median(ratios):.2f}" if ratios else "",
        f"{sum(one.seconds for one in runs):.0f}",
    )
    return f"| {name} | {' | '.join(map(str, cells))} |"


def report(runs: list[Run]) -> None:
    print(
        "| Problems | Runs | Limit | Failed | False, norm | False, output | Covered | Stated / true | CPU s |"
    )
    print("| --- " * 9 + "|")
    for key, names in (("family", FAMILIES), ("mode", MODES)):
        for name in names:
            if chosen := [one for one in runs if getattr(one, key) == name]:
                print(row(name if key == "family" else f"*{name}*", chosen))
    print(row("all", runs))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=324, help="36 has each family in each mode once")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="run only these, and print their cases")
    parser.add_argument("--family", choices=FAMILIES)
    parser.add_argument("--mode", choices=MODES)
    parser.add_argument("--verbose", action="store_true", help="a line for every run, not only for findings")
    options, comm = parser.parse_args(), MPI.COMM_WORLD
    seeds = [
        seed
        for seed in options.seeds or range(options.first, options.first + options.problems)
        if options.family in (None, kind_of(seed)[0]) and options.mode in (None, kind_of(seed)[1])
    ]
    mine = []
    for seed in seeds[comm.rank :: comm.size]:
        if options.seeds:
            known = problem_for(seed)
            print(json.dumps(known.case, indent=1), known.geometry or "", f"known: {known.values}", sep="\n")
        mine.append(one := run(seed))
        if one.findings or options.verbose or options.seeds:
            words = [f"{one.dofs} unknowns, {one.seconds:.1f} s", *one.findings, *filter(None, [one.limit])]
            print(f"seed {seed} ({one.kind}, {one.mode}): {'; '.join(words)}", file=sys.stderr, flush=True)
    runs = [one for part in comm.allgather(mine) for one in part]
    if comm.rank == 0:
        report(runs)
    return int(any(one.failure or one.false_norm or one.false_outputs for one in runs))


if __name__ == "__main__":
    sys.exit(main())
