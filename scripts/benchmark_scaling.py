"""Monte Carlo on one rank and on two, and a projection to more from the measured serial share.

    python scripts/benchmark_scaling.py [--shared ../shared] [--quick]

It needs two idle cores. The serial part is all that rank 0 does on two ranks besides solving: dealing,
receiving, merging, saving, waiting and the statistics. The projection is Amdahl's law.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PROJECTED_RANKS = (8, 32, 128, 512)


def work(shared: Path, samples: int, folder: str) -> None:
    """Run the random square, and print rank 0's seconds in the loop and in solves."""
    import meshtailor.backend
    from meshtailor.stochastic.streams import Stream

    solving, solve = [], Stream.solve

    def timed(stream: Stream, indices: object) -> object:
        start = time.perf_counter()
        solved = solve(stream, indices)
        solving.append(time.perf_counter() - start)
        return solved

    Stream.solve = timed
    overrides = {"sampling.samples": samples, "adapt.method": "none"}
    result = meshtailor.run(shared / "cases" / "random_square.toml", folder, overrides=overrides, plots=False)
    if result.samples is not None:
        print(json.dumps([result.summary["seconds"]["solve"], sum(solving)]))


def measure(ranks: int, repeats: int) -> tuple[float, float]:
    """The seconds in the loop and in solves, of the fastest of a few runs."""
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            command = [str(mpirun), "-n", str(ranks), sys.executable, *sys.argv, "--worker", folder]
            printed = subprocess.check_output(
                command, text=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
            )
        runs.append(tuple(json.loads(printed.splitlines()[-1])))
    return min(runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--quick", action="store_true", help="one short run of each")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    samples, repeats = (4000, 1) if arguments.quick else (20_000, 3)
    if arguments.worker:
        work(arguments.shared, samples, arguments.worker)
        return

    (one, _), (two, solving) = measure(1, repeats), measure(2, repeats)
    serial = (two - solving) / one
    print(f"{samples:,} samples; the serial share is {serial:.2%}.\n")
    print("| Ranks | Samples a second | Speed-up | |\n| --- | --- | --- | --- |")
    rows = [(1, 1.0, "measured"), (2, one / two, "measured")]
    rows += [(ranks, 1 / (serial + (1 - serial) / ranks), "projection") for ranks in PROJECTED_RANKS]
    for ranks, gain, kind in rows:
        print(f"| {ranks} | {gain * samples / one:,.0f} | {gain:.3g} | {kind} |")


if __name__ == "__main__":
    main()
