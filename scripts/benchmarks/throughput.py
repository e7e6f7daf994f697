"""Monte Carlo samples a second on the random square and block, beside a careful plain DOLFINx loop.

    python scripts/benchmarks/throughput.py [--quick] [--cpu-time | --two-ranks | --elasticity]

Every figure comes from a process of its own, with one BLAS thread, and is the best of a few runs
taken in turn. Both sides time only the sampling loop. Ours is `seconds.solve` of `meshtailor.run`,
which also covers the flux output, the statistics, and the mean and deviation fields.
"""

import argparse
import json
import os
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path

CASE = Path(__file__).with_name("random_square.toml")
BLOCK = Path(__file__).with_name("random_block.toml")
PEER = Path(__file__).with_name("dolfinx_sampling_peer.py")
#: Squares a side, and the samples that the peer and we take, for 1, 16 and 160 times the cells.
SIZES = {25: (600, 6000), 100: (48, 320), 316: (5, 40)}
QUICK_SIZES = {25: (200, 1500)}
#: Squares a side and degree of the small meshes that a tolerance tends to choose.
SMALL = ((2, 3), (4, 3), (6, 3), (3, 4), (2, 5))
#: Our element and its degree, and the peer's element with the same unknowns.
ELEMENTS = (
    ("biorthogonal", 1, "mini"),
    ("displacement", 1, "displacement"),
    ("taylor-hood", 2, "taylor-hood"),
)


def work(arguments: argparse.Namespace) -> None:
    """Make one run, and print its seconds a sample as the peer does."""
    if arguments.cpu_time:
        time.perf_counter = time.process_time
    kind, cells, degree, samples = arguments.worker
    method, _, element = kind.partition(":")
    if method == "peer":
        sys.argv[1:] = ["--cells", cells, "--degree", degree, "--samples", samples]
        sys.argv += ["--element", element] if element else []
        runpy.run_path(str(PEER), run_name="__main__")
        return

    from mpi4py import MPI

    import meshtailor

    overrides = {
        "mesh.cells": [int(cells)] * 2,
        f"{'elasticity' if element else 'diffusion'}.degree": int(degree),
        "adapt.method": method,
        "sampling.samples": int(samples),
    } | ({"elasticity.element": element} if element else {})
    summary = meshtailor.run(BLOCK if element else CASE, overrides=overrides).summary
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps({"seconds_per_sample": summary["seconds"]["solve"] / summary["samples"]}))


def rates(arguments: argparse.Namespace, *runs: tuple[str, int, int, int, int]) -> list[float]:
    """Samples a second of each run: its method[:element], squares a side, degree, samples and ranks."""
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    best = [0.0] * len(runs)
    for _ in range(arguments.repeats or (1 if arguments.quick else 3)):
        for index, (*settings, ranks) in enumerate(runs):
            launcher = [] if ranks == 1 else [str(mpirun), "-n", str(ranks)]
            command = [*launcher, sys.executable, *sys.argv, "--worker", *map(str, settings)]
            threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
            printed = subprocess.check_output(command, text=True, env=os.environ | threads)
            best[index] = max(best[index], 1 / json.loads(printed.splitlines()[-1])["seconds_per_sample"])
    return best


def row(*entries: str | float) -> None:
    texts = (
        entry if isinstance(entry, str) else f"{entry:,.0f}" if entry >= 100 else f"{entry:.3g}"
        for entry in entries
    )
    print("|", " | ".join(texts), "|", flush=True)


def header(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only the smallest meshes, once")
    parser.add_argument("--repeats", type=int, help="runs of each kind (default 3)")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; leaves out two ranks")
    parser.add_argument("--two-ranks", action="store_true", help="only the speed-up on two ranks")
    parser.add_argument("--elasticity", action="store_true", help="only the elastic block")
    parser.add_argument("--worker", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        work(arguments)
        return

    if not (arguments.two_ranks or arguments.elasticity):
        against_the_peer(arguments)
    if not arguments.two_ranks:
        elastic_block(arguments)
    if not (arguments.cpu_time or arguments.elasticity):
        header("2,500 cells", "Two ranks / one")
        for name, method, samples in ("Unmoved", "none", 24_000), ("Moved", "r", 4000):
            runs = [(method, 25, 1, samples // (4 if arguments.quick else 1), ranks) for ranks in (1, 2)]
            one, two = rates(arguments, *runs)
            row(name, two / one)


def against_the_peer(arguments: argparse.Namespace) -> None:
    sizes = QUICK_SIZES if arguments.quick else SIZES
    header(
        "Cells", "Peer, samples/s", "Unmoved, samples/s", "Moved, samples/s", "Unmoved / peer", "Moved / peer"
    )
    for cells, (few, many) in sizes.items():
        runs = ("peer", cells, 1, few, 1), ("none", cells, 1, many, 1), ("r", cells, 1, many * 2 // 5, 1)
        peer, unmoved, moved = rates(arguments, *runs)
        row(f"{4 * cells**2:,}", peer, unmoved, moved, unmoved / peer, moved / peer)

    header("Cells", "Degree", "Peer, µs a sample", "Unmoved, µs a sample", "Ratio")
    for cells, degree in SMALL[: 1 if arguments.quick else None]:
        peer, ours = rates(arguments, ("peer", cells, degree, 500, 1), ("none", cells, degree, 16_000, 1))
        row(4 * cells**2, degree, 1e6 / peer, 1e6 / ours, ours / peer)


def elastic_block(arguments: argparse.Namespace) -> None:
    header("Cells", "Element", "Peer's element", "Peer, samples/s", "Unmoved, samples/s", "Ratio")
    for cells, samples in ((25, 40), (64, 6))[: 1 if arguments.quick else 2]:
        for element, degree, theirs in ELEMENTS:
            runs = (
                (f"peer:{theirs}", cells, degree, samples, 1),
                (f"none:{element}", cells, degree, 12 * samples, 1),
            )
            peer, ours = rates(arguments, *runs)
            row(4 * cells**2, f"`{element}`", theirs, peer, ours, ours / peer)


if __name__ == "__main__":
    main()
