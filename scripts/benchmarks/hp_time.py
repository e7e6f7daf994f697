"""The time of hp adaptivity beside NGSolve's fastest setting, and its memory at a million unknowns.

    python scripts/benchmarks/hp_time.py [--repeats 3] [--million] [--quick]

Every run is a fresh process on one thread, and the best of the repeats counts. Both times cover
solving, estimating and refining, without imports or the true error.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from nist import PROBLEMS, case_for

import meshtailor

#: The problem, its tolerance, and the degree at which the peer is fastest, with Dörfler marking of 0.8.
RACES = [("multiple", 1e-4, 6), ("wavefront_steep", 1e-2, 4)]
QUICK_RACES = [("multiple", 1e-2, 6)]
MILLION = ("wavefront_steep", 1e-9)
FIRST_SIZE = 0.25


def _run(case: dict[str, Any]) -> dict[str, Any]:
    summary = meshtailor.run(case, plots=False).summary
    return {**summary, "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2}


def ours(problem: dict[str, Any], tolerance: float) -> dict[str, Any]:
    case = case_for(problem, tolerance, FIRST_SIZE)
    # With no known solution, no true error is computed between the timed steps.
    case["boundary"]["all"]["value"] = case["diffusion"].pop("exact")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_run, case).result()


def peer(name: str, tolerance: float, order: int) -> dict[str, Any]:
    script = Path(__file__).with_name("ngsolve_peer.py")
    settings = f"{name} --order {order} --theta 0.8 --tolerances {tolerance}".split()
    return json.loads(
        subprocess.run([sys.executable, script, *settings], capture_output=True, check=True).stdout
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--million", action="store_true", help="measure the large run instead")
    parser.add_argument("--quick", action="store_true", help="one small race, once")
    options = parser.parse_args()
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    if options.million:
        run = ours(PROBLEMS[MILLION[0]], MILLION[1])
        print("| Problem | Tolerance | Estimate | Unknowns | Solves | Seconds | Peak GB |")
        print("| --- " * 7 + "|")
        print(
            f"| {MILLION[0]} | {MILLION[1]:.0e} | {run['estimated_error']:.1e} | "
            f"{run['dofs']:,} | {run['solves']} | {run['seconds']['solve']:.0f} | {run['gigabytes']:.1f} |"
        )
        return
    print("| Problem | Tolerance | Unknowns | NGSolve's | Seconds | NGSolve's | Ratio |")
    print("| --- " * 7 + "|")
    for name, tolerance, order in QUICK_RACES if options.quick else RACES:
        pairs = [
            (ours(PROBLEMS[name], tolerance), peer(name, tolerance, order))
            for _ in range(1 if options.quick else options.repeats)
        ]
        mine, theirs = (
            min(run["seconds"]["solve"] for run, _ in pairs),
            min(run["seconds"] for _, run in pairs),
        )
        print(
            f"| {name} | {tolerance:.0e} | {pairs[0][0]['dofs']:,} | {pairs[0][1]['dofs']:,} "
            f"| {mine:.2f} | {theirs:.2f} | {mine / theirs:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
