"""The time to both means of the random square within 2e-4, beside the best plain DOLFINx loop.

    python scripts/benchmarks/tolerance.py [--quick]

Times are CPU seconds on one core, with compiled code cached. Ours is the whole call of `meshtailor.run`,
from reading the case to the statistics, and the median over the seeds. The peer's is projected: its time
a sample, at degree 3 on 6 squares a side, times the samples that its variance needs with no bias at all.
"""

import argparse
import contextlib
import io
import json
import os
import runpy
import statistics
import sys
import time
import tomllib
from pathlib import Path
from typing import Any
from unittest.mock import patch

TOLERANCE = 2e-4
#: From independent programs. The energy is good to about 3e-5 of itself.
MEANS = {"energy": 8.9112e-4, "flux": -1.66194e-2}


def peer_seconds(samples: int) -> float:
    script = str(Path(__file__).with_name("dolfinx_sampling_peer.py"))
    for count in (2, samples):  # the first run compiles
        arguments = [script, "--cells", "6", "--degree", "3", "--samples", str(count)]
        with (
            patch.object(sys, "argv", arguments),
            patch.object(time, "perf_counter", time.process_time),
            contextlib.redirect_stdout(io.StringIO()) as printed,
        ):
            runpy.run_path(script)
    peer = json.loads(printed.getvalue())
    needed = (peer["std"] / peer["mean"] / TOLERANCE) ** 2
    seconds = needed * peer["seconds_per_sample"]
    print(f"| Peer, projected | mc, degree 3, 144 cells | {needed:,.0f} | {seconds:,.0f} | 1 | |", flush=True)
    return seconds


def report(label: str, case: dict[str, Any], method: str, seeds: int, peer: float) -> None:
    import meshtailor

    meshtailor.run(case | {"sampling": {"method": method, "tolerance": 10 * TOLERANCE}})
    seconds, solves, squares, methods = [], [], [], set()
    for seed in range(seeds):
        start = time.process_time()
        summary = meshtailor.run(
            case | {"sampling": {"method": method, "tolerance": TOLERANCE, "seed": seed}}
        ).summary
        seconds.append(time.process_time() - start)
        solves.append(summary["solves"])
        methods.add(summary["sampling"]["method"])
        squares.append(
            [(summary["statistics"][name]["mean"] / mean - 1) ** 2 for name, mean in MEANS.items()]
        )
    chosen, median = summary["sampling"], statistics.median(seconds)
    error = max(statistics.mean(column) for column in zip(*squares, strict=True)) ** 0.5
    print(
        f"| {label} | {' or '.join(sorted(methods))}, degree {chosen['degree']}, {chosen['cells']:,} cells "
        f"| {statistics.median(solves):,.0f} | {median:.2f} | {peer / median:,.0f} | {error:.1e} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="one seed, and `auto` alone")
    arguments = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

    moved = tomllib.loads(Path(__file__).with_name("random_square.toml").read_text())
    unmoved = {name: table for name, table in moved.items() if name != "adapt"}
    free = unmoved | {"mesh": {"rectangle": moved["mesh"]["rectangle"]}}
    runs = [
        ("`auto`, no mesh given", free, "auto"),
        ("`auto`, the case's 2,500 cells", unmoved, "auto"),
        ("`auto`, those cells, moved for each sample", moved, "auto"),
        ("`qmc`, no mesh given", free, "qmc"),
    ]
    print("| Run | Choice | Solves | Seconds | Times sooner | RMS error of the worse mean |")
    print("| --- | --- | --- | --- | --- | --- |")
    peer = peer_seconds(300 if arguments.quick else 2000)
    for label, case, method in runs[:3] if arguments.quick else runs:
        report(label, case, method, 1 if arguments.quick else 5, peer)


if __name__ == "__main__":
    main()
