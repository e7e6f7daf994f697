"""How well sampling fills many ranks, measured with samples that sleep and so need no cores.

    python scripts/benchmarks/scaling.py [--ranks 8 16] [--methods mc collocation auto] [--seconds 10]

Each run is the random square through `meshtailor.run`, with its files written. A sample hands back a stored
solution after a sleep, so rank 0 gets and saves what it would in earnest. *Busy* is the time asleep over
ranks × the time of the loop. The serial share s is rank 0's CPU time outside its own samples over the time
asleep, and the projection to P ranks is Amdahl's 1 / (s + (1 − s)/P).
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

CASE = Path(__file__).with_name("random_square.toml")
PROJECTED_RANKS = (128, 512)
#: The first two take a number of samples of so many seconds, and the last this tolerance.
METHODS, SAMPLE_SECONDS, TOLERANCE = ("mc", "collocation", "auto"), 0.01, 2e-4


def work(folder: Path, methods: list[str], seconds: float) -> None:
    """Make the runs on these ranks, and print a row for each."""
    import meshtailor.backend  # noqa: I001
    from mpi4py import MPI

    from meshtailor.solution import SampleBatch
    from meshtailor.stochastic.points import SobolPoints
    from meshtailor.study.sampling.methods import SamplingMethod
    from meshtailor.study.sampling.models import FieldModel

    comm, solve, run, stored, spent = MPI.COMM_WORLD, FieldModel.solve, SamplingMethod.run, {}, {}

    def sleeping(model: FieldModel, normals: Any, fields: bool) -> SampleBatch:
        start, cpu, count = time.perf_counter(), time.thread_time(), len(normals)
        if name == "auto":  # it needs true outputs, and its modelled costs sum to about 1 s
            batch, each = solve(model, normals, fields), comm.size * seconds * model.cost
        else:
            one = stored[model.name] = stored.get(model.name) or solve(model, normals[:1], True)
            batch = SampleBatch(one.outputs + normals[:, :1], one.fields.repeat(count, axis=0))
            each = SAMPLE_SECONDS
        time.sleep(max(count * each - (time.perf_counter() - start), 0))
        spent["asleep"] += count * each
        spent["cpu"] -= time.thread_time() - cpu
        return batch

    def timed(method: SamplingMethod) -> Any:
        spent.update(asleep=0.0, cpu=-time.thread_time(), loop=-time.perf_counter())
        result = run(method)
        spent.update(cpu=spent["cpu"] + time.thread_time(), loop=spent["loop"] + time.perf_counter())
        return result

    FieldModel.solve, SamplingMethod.run = sleeping, timed
    SobolPoints(0).normals([0], 1)  # imports scipy.stats, which is part of start-up
    for name in methods:
        end = (
            {"tolerance": TOLERANCE}
            if name == "auto"
            else {"samples": int(comm.size * seconds / SAMPLE_SECONDS)}
        )
        overrides = {"adapt.method": "none", "sampling": {"method": name, "seed": 1, **end}}
        summary = meshtailor.run(CASE, folder, overrides=overrides, plots=False, overwrite=True).summary
        asleep = comm.allreduce(spent["asleep"])
        serial = spent["cpu"] / asleep
        gains = " | ".join(f"{1 / (serial + (1 - serial) / ranks):.0f}" for ranks in PROJECTED_RANKS)
        if comm.rank == 0:
            print(
                f"| {name} | {comm.size} | {summary['solves']:,} | {spent['loop']:.1f} "
                f"| {asleep / (comm.size * spent['loop']):.1%} | {serial:.3%} | {gains} |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--ranks", type=int, nargs="+", default=[8, 16])
    parser.add_argument("--seconds", type=float, default=10, help="of samples for each rank")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--worker", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        work(arguments.worker, arguments.methods, arguments.seconds)
        return

    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    # MPICH then naps in a blocking call, where it would spin and keep other ranks from the few cores.
    settings = {"OPENBLAS_NUM_THREADS": "1", "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
    settings["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "200"
    projections = " | ".join(f"Projected to {ranks}" for ranks in PROJECTED_RANKS)
    print(f"| Method | Ranks | Solves | Seconds | Busy | Serial share | {projections} |")
    print("| --- " * (6 + len(PROJECTED_RANKS)) + "|", flush=True)
    for ranks in arguments.ranks:
        with tempfile.TemporaryDirectory() as folder:
            command = [str(mpirun), "-n", str(ranks), sys.executable, *sys.argv, "--worker", folder]
            subprocess.run(command, check=True, env=settings | os.environ)


if __name__ == "__main__":
    main()
