"""Equal results on any number of ranks, and after any break."""

import errno
import json
import os
import signal
import struct
import subprocess
import time
import zlib

import numpy as np
import pytest

import meshtailor
from meshtailor.errors import InputError, MeshtailorError, MeshtailorWarning
from meshtailor.stochastic.streams import SolvedSamples
from meshtailor.study.sampling import checkpoint
from meshtailor.study.sampling.models import FieldModel
from support_cases import BAR, RANDOM, SQUARE, changed, contents, summary_in

CASE = changed(SQUARE | RANDOM, sampling__samples=600)
AUTO = changed(CASE, sampling__method="auto", sampling__tolerance=3e-3, adapt__method="none")

#: Runs each (case, folder, resume) of a JSON list. Each batch takes a while, and rank 1 may meet a fault.
DRIVER = """
import json, sys, time
import meshtailor, meshtailor.backend
from mpi4py import MPI
from meshtailor.errors import InputError
from meshtailor.study.sampling.models import FieldModel

solve, rank = FieldModel.solve, MPI.COMM_WORLD.rank
def slow(model, normals, fields):
    if folder == "fault" and rank == 1:
        raise InputError("a fault on one rank")
    time.sleep(float(sys.argv[2]))
    return solve(model, normals, fields)
FieldModel.solve = slow
for case, folder, resume in json.loads(sys.argv[1]):
    try:
        meshtailor.run(case, folder, plots=False, resume=resume)
    except InputError as error:
        sys.stdout.write(f"{error}\\n")
"""


def run(case, folder, **options):
    meshtailor.run(case, folder, plots=False, **options)
    return folder


def assert_same(folder, reference):
    import meshio

    for read in (
        lambda at: np.loadtxt(at / "samples.csv", delimiter=",", skiprows=1),
        lambda at: [
            [s["mean"], s["variance"], s["standard_error"]] for s in summary_in(at)["statistics"].values()
        ],
        lambda at: [meshio.read(at / "solution.vtu").point_data[name] for name in ("mean", "deviation")],
    ):
        np.testing.assert_allclose(read(folder), read(reference), rtol=1e-9, atol=1e-12)


@pytest.fixture
def solves(monkeypatch):
    """Counts the samples solved, and raises `solves.error` once there are more than `solves.until`."""

    def solve(model, normals, fields, usual=FieldModel.solve):
        if solve.count > solve.until:
            raise solve.error
        solve.count += len(normals)
        return usual(model, normals, fields)

    solve.count, solve.until, solve.error = 0, np.inf, KeyboardInterrupt()
    monkeypatch.setattr(FieldModel, "solve", solve)
    return solve


def descendants(process):
    with open(f"/proc/{process}/task/{process}/children") as file:
        children = list(map(int, file.read().split()))
    return [*(other for child in children for other in descendants(child)), *children]


@pytest.mark.skipif(
    not os.path.exists(f"/proc/self/task/{os.getpid()}/children"), reason="needs Linux's /proc"
)
def test_a_job_killed_on_two_ranks_is_resumed_on_three(mpirun, tmp_path):
    long = changed(CASE, sampling__samples=5000)
    few = changed(CASE, sampling__samples=3)
    jobs = [(changed(few, sampling__ranks_per_sample=2), "grouped", False), (long, "killed", False)]
    job = mpirun.start(2, "-c", DRIVER, json.dumps(jobs), 0.3, cwd=tmp_path, stdout=subprocess.DEVNULL)
    while not (tmp_path / "killed" / "samples.csv").exists():
        assert job.poll() is None
        time.sleep(0.02)
    for process in descendants(job.pid):
        os.kill(process, signal.SIGKILL)
    job.kill()
    job.wait()
    assert not (tmp_path / "killed" / "summary.json").exists()

    jobs = [(long, "killed", True), (AUTO, "auto", False), (long, "fault", False), (few, "few", False)]
    done = mpirun(3, "-c", DRIVER, json.dumps(jobs), 0.002, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("a fault on one rank") == 3
    for name, case in [("killed", long), ("auto", AUTO), ("grouped", few), ("few", few)]:
        assert_same(tmp_path / name, run(case, tmp_path / f"{name} alone"))


@pytest.mark.parametrize(
    "case",
    [CASE, AUTO, changed(CASE, sampling__method="mlmc"), changed(CASE, sampling__method="collocation")],
)
def test_an_interrupted_run_goes_on_without_solving_anything_twice(case, tmp_path, solves):
    whole, total = run(case, tmp_path / "whole"), solves.count
    solves.count, solves.until = 0, total // 3
    with pytest.raises(KeyboardInterrupt):
        run(case, tmp_path / "broken")
    solves.count, solves.until = 0, np.inf
    assert_same(run(case, tmp_path / "broken", resume=True), whole)
    assert 0 < solves.count < total


@pytest.mark.parametrize(
    ("case", "key", "first"),
    [
        (CASE, "samples", 250),
        (changed(CASE, sampling__method="mlmc"), "samples", 250),
        (changed(AUTO, sampling__method="qmc"), "tolerance", 5e-3),
    ],
)
def test_a_finished_run_is_extended(case, key, first, tmp_path):
    run(case, tmp_path / "again", overrides={f"sampling.{key}": first})
    assert_same(run(case, tmp_path / "again", resume=True), run(case, tmp_path / "once"))


ROD = changed(BAR | RANDOM, sampling__samples=200)
ROD_TO_TOLERANCE = changed(ROD, sampling__method="qmc", sampling__tolerance=3e-3)


@pytest.mark.parametrize(
    ("case", "key", "less"),
    [
        (ROD, "samples", 199),
        (ROD, "tolerance", 0.1),
        (changed(ROD, diffusion__source="q", sweep={"q": [1, 2]}), "samples", 100),
        (ROD | {"sampling": {"method": "collocation", "level": 2}}, "level", 1),
        (ROD_TO_TOLERANCE, "tolerance", 0.1),
        (ROD_TO_TOLERANCE, "absolute_tolerance", 0.1),
        (ROD_TO_TOLERANCE, "samples", 10),
    ],
)
def test_a_finished_run_is_not_replaced_by_a_smaller_one(case, key, less, tmp_path):
    before = contents(run(case, tmp_path))
    with pytest.raises(InputError, match=r"asks for less.*sampling\."):
        run(case, tmp_path, resume=True, overrides={f"sampling.{key}": less})
    assert contents(tmp_path) == before


@pytest.mark.parametrize("method", ["auto", "mlmc", "collocation"])
def test_a_broken_run_names_the_fewest_samples_that_lose_nothing(method, tmp_path):
    case = changed(ROD, sampling__method=method)
    count = summary_in(run(case, tmp_path))["samples"]
    (tmp_path / "summary.json").unlink()
    before = contents(tmp_path)
    with pytest.raises(InputError, match=rf"sampling\.samples: is 20.*at least {count},"):
        run(case, tmp_path, resume=True, overrides={"sampling.samples": 20})
    assert contents(tmp_path) == before
    run(case, tmp_path, resume=True, overrides={"sampling.samples": count})
    assert contents(tmp_path)[tmp_path / "samples.csv"] == before[tmp_path / "samples.csv"]


def test_a_broken_run_ends_at_a_wider_tolerance_with_all_its_samples(tmp_path):
    case = changed(ROD_TO_TOLERANCE, mesh__cells=32, random__modes=8, sampling__tolerance=1e-3)
    tight = summary_in(run(case, tmp_path))
    (tmp_path / "summary.json").unlink()
    wider = changed(case, sampling__tolerance=0.02)
    assert meshtailor.run(wider).summary["samples"] < tight["samples"]
    assert summary_in(run(wider, tmp_path, resume=True))["samples"] == tight["samples"]


def test_a_second_writer_stops_and_leaves_the_checkpoint_whole(tmp_path):
    first, second = (checkpoint.Checkpoint(tmp_path, 1) for _ in range(2))
    for value, writer in enumerate([first, second]):
        writer.add("a stream", SolvedSamples(np.arange(3), np.full((3, 1), value + 1.0)))
    first.save()
    with pytest.raises(MeshtailorError, match="another run"):
        second.save()
    reader = checkpoint.Checkpoint(tmp_path, 1)
    assert reader.load() == 3 and (reader["a stream"].outputs == 1).all()


@pytest.mark.parametrize(
    ("name", "kept"), [(checkpoint.LOG, 0.5), (checkpoint.STATE, 0.5), (checkpoint.STATE, 0)]
)
def test_a_damaged_checkpoint_is_reported_and_redone(name, kept, tmp_path):
    file = run(BAR | RANDOM, tmp_path / "torn") / "checkpoint" / name
    os.truncate(file, int(kept * file.stat().st_size))
    with pytest.warns(MeshtailorWarning, match="damaged"):
        run(BAR | RANDOM, tmp_path / "torn", resume=True)
    assert_same(tmp_path / "torn", run(BAR | RANDOM, tmp_path / "whole"))


def test_a_full_disk_ends_the_run_and_a_torn_log_is_ignored(tmp_path, solves, monkeypatch):
    def fsync(_):
        if solves.count > 300:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "is_due", True)
        patch.setattr("meshtailor.stochastic.team.OWN_SECONDS", 1e-9)
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space"):
            run(CASE, tmp_path / "full")
    with (tmp_path / "full" / "checkpoint" / checkpoint.LOG).open("ab") as log:
        log.write(b"torn")
    solves.count = 0
    run(CASE, tmp_path / "full", resume=True)
    assert solves.count < 600
    assert_same(tmp_path / "full", run(CASE, tmp_path / "whole"))


def test_format_1_is_read_as_documented_and_a_later_one_is_refused(tmp_path):
    def store(number):
        header = {"format": number, "outputs": 1, "bytes": len(log), "crc32": zlib.crc32(log)}
        header["streams"] = [None, {"name": "a stream", "failures": {"0": "a reason"}}]
        text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        np.savez(tmp_path / "state.npz", header=text, weight1=2.0, moments1=[[1.0], [4.0], [10.0]])
        return checkpoint.Checkpoint(tmp_path, 1)

    log = struct.pack("<qqd", 1, 2, 0.5) + struct.pack("<qqd", 0, 1, 9.0) + struct.pack("<qqd", 1, 0, np.nan)
    (tmp_path / "outputs.bin").write_bytes(log)
    records = store(1)
    records.load()
    record = records["a stream"]
    assert record.missing(4).tolist() == [1, 3] and record.outputs[2] == 0.5
    assert (record.failures, record.moments.mean, record.moments.variance) == ({0: "a reason"}, 3, 1)
    with pytest.raises(InputError, match="later release"):
        store(2).load()
