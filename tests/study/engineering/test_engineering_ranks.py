"""Supports, loads and outputs on several ranks. As a program, it prints `answers`."""

import json
import sys
from pathlib import Path

import pytest


def answers():
    from mpi4py import MPI

    from support_engineering import at_degree, geometry, output, point, reaction, summary

    ring = {
        "mesh": {"file": MPI.COMM_WORLD.bcast(geometry("ring")), "size": 0.4},
        "elasticity": {"young": 1, "poisson": 0.3},
        "boundary": {
            "outer": {"displacement_normal": 0.01},
            "left": {"rigid": True, "force": [0.3, 0]},
            "bottom": {"displacement_y": 0},
        },
        "points": {"p": {"at": [1, 1], "force": [0.1, 0.2]}},
        "outputs": {
            "plate": reaction("left", "moment", at=[0, 0]),
            "wall": reaction("outer", "y"),
            "peak": output("maximum", "von_mises", boundary="bore", where="y < 0.5"),
        },
    }
    crack = {
        "mesh": {"file": MPI.COMM_WORLD.bcast(geometry("pair")), "size": 0.3},
        "elasticity": {"young": 1, "poisson": 0.3},
        "boundary": {"bottom": {"where": "x > 0.6", "displacement_y": 0}, "top": {"traction": [0, 1]}},
        "points": {"pin": {"at": [2, 0], "displacement_x": 0}},
        "outputs": {
            "K": output("stress_intensity", "opening", at=[0.6, 0]),
            "section": reaction("contact", "moment", region="soft", at=[1, 0]),
            "top": output("maximum", "y", where="x > 1.4"),
            "mean": output("average", "x", where="x + y < 1.8"),
            "side": point([1, 0.5], "stress_xx", region="hard"),
        },
    }
    found = [summary(ring), summary(ring, **at_degree(2)), summary(crack)]
    return [[each["dofs"], *each["outputs"].values(), *each["output_errors"].values()] for each in found] * (
        MPI.COMM_WORLD.rank == 0
    )


def test_the_answers_are_the_same_on_any_number_of_ranks(mpirun):
    alone = answers()
    for ranks in (2, 3):
        ended = mpirun(ranks, __file__)
        assert ended.returncode == 0, ended.stderr
        for found, right in zip(json.loads(ended.stdout), alone, strict=True):
            assert found == pytest.approx(right, rel=1e-5)


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[2]))
    import meshtailor.backend  # noqa: F401  (loads MPI)

    if found := answers():
        print(json.dumps(found))
