"""Run as a program, this prints the outputs of problems that between them take every parallel path."""

import json
import sys
from pathlib import Path

import pytest


def answers(whole):
    """Three ranks on two cores are slow, so they get only the mesh that leaves one of them no cell."""
    from meshtailor.equations.problems import richer_distances
    from meshtailor.problem import SolverOptions
    from support_elasticity import (
        BOTTOM,
        LEFT,
        TIP,
        cook,
        halved,
        inflated,
        perturbed_square,
        quarter_annulus,
        rubber,
        solve,
        value,
        vortex,
    )

    found = [
        solve(*cook(8 if whole else 1, name)).outputs([TIP])["tip"]
        for name in ("biorthogonal", "g-biorthogonal")
    ]
    if not whole:
        return found
    found.append(solve(*cook(3, solver=SolverOptions("iterative"))).outputs([TIP])["tip"])
    problem, exact = vortex(float("inf"))
    enclosed = solve(halved(perturbed_square(4)), problem)
    found += [
        enclosed.errors(exact)["true_error"],
        richer_distances(enclosed, problem)[0].sum(),
        enclosed.dofs,
    ]
    found += [value(enclosed, "point", "von_mises", (0.5, 0)), value(enclosed, "reaction", "x", labels=LEFT)]
    tube = solve(quarter_annulus(2), inflated(rubber(), 0.1))
    return [*found, value(tube, "energy"), value(tube, "reaction", "y", labels=BOTTOM)]


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_answers_do_not_depend_on_the_ranks(mpirun, ranks):
    expected = answers(whole=ranks == 2)
    run = mpirun(ranks, __file__)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == pytest.approx(expected, rel=1e-7)


if __name__ == "__main__":
    from mpi4py import MPI

    sys.path.insert(0, str(Path(__file__).parents[2]))
    result = answers(whole=MPI.COMM_WORLD.size == 2)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
