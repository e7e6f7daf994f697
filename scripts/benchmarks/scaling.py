"""Monte Carlo on one rank and on two, and a projection to more from the measured serial share.

    python scripts/benchmarks/scaling.py [--quick]

The serial share is rank 0's CPU time outside its own solves, on two ranks: dealing, receiving, merging,
saving and the statistics. The projection is Amdahl's law. The speed-up on two ranks needs two idle cores.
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

CASE = Path(__file__).with_name("random_square.toml")
PROJECTED_RANKS = (8, 32, 128, 512)


def timed(owner: type, name: str) -> list[float]:
    """The CPU seconds of each later call of a method."""
    seconds, method = [], getattr(owner, name)

    def wrapper(*arguments: object) -> object:
        start = time.process_time()
        result = method(*arguments)
        seconds.append(time.process_time() - start)
        return result

    setattr(owner, name, wrapper)
    return seconds


def work(samples: int, folder: str) -> None:
    """Run the random square, and print what `measure` returns."""
    import meshtailor.backend  # noqa: I001
    from mpi4py import MPI

    from meshtailor.stochastic.streams import Stream
    from meshtailor.study.sampling.methods import Method

    solving, looping = timed(Stream, "solve"), timed(Method, "run")
    overrides = {"sampling.samples": samples, "adapt.method": "none"}
    result = meshtailor.run(CASE, folder, overrides=overrides, plots=False)
    total = MPI.COMM_WORLD.allreduce(sum(looping))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps([result.summary["seconds"]["solve"], total, sum(looping) - sum(solving)]))


def measure(ranks: int, repeats: int) -> tuple[float, float, float]:
    """Of the fastest of a few runs: the loop's seconds, its CPU seconds on all ranks, and the serial ones."""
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
    parser.add_argument("--quick", action="store_true", help="one short run of each")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    samples, repeats = (4000, 1) if arguments.quick else (20_000, 3)
    if arguments.worker:
        work(samples, arguments.worker)
        return

    (one, one_cpu, _), (two, two_cpu, serial_cpu) = measure(1, repeats), measure(2, repeats)
    serial = serial_cpu / two_cpu
    print(f"{samples:,} samples. Two ranks use {two_cpu / one_cpu:.2f} times the CPU time of one.")
    print(f"The serial share is {serial:.2%}.\n")
    print("| Ranks | Samples a second | Speed-up | |\n| --- | --- | --- | --- |")
    rows = [(1, 1.0, "measured"), (2, one / two, "measured")]
    rows += [(ranks, 1 / (serial + (1 - serial) / ranks), "projection") for ranks in PROJECTED_RANKS]
    for ranks, gain, kind in rows:
        print(f"| {ranks} | {gain * samples / one:,.0f} | {gain:.3g} | {kind} |")


if __name__ == "__main__":
    main()
