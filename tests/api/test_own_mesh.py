import json

import numpy as np
import pytest
from dolfinx import fem, mesh
from mpi4py import MPI

import meshtailor
from meshtailor import InputError
from support_cases import RANDOM, SQUARE, changed


def unit_square(cells=3):
    return mesh.create_unit_square(MPI.COMM_SELF, cells, cells)


def test_a_dolfinx_mesh_with_tags_and_functions_solves_like_a_case():
    domain = unit_square()
    left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    case = SQUARE | {
        "mesh": {"dolfinx": domain, "facet_tags": mesh.meshtags(domain, 1, left, 7)},
        "diffusion": {"conductivity": lambda x: [[1, 0], [0, 1 + x[1]]], "source": lambda x: 2, "degree": 2},
        "boundary": {
            7: {"value": 0},
            "all": {"where": lambda x: np.isclose(x[0], 1), "value": lambda x: x[0]},
        },
    }
    result = meshtailor.run(case)
    assert result.summary["outputs"] == pytest.approx({"middle": 0.75, "energy": 4 / 3})
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    u.interpolate(result.field())
    for function in (u, result.solution):
        x = function.function_space.tabulate_dof_coordinates()[:, 0]
        np.testing.assert_allclose(function.x.array, 2 * x - x**2, atol=1e-12)


def test_functions_of_the_wrong_kind_are_named():
    with pytest.raises(InputError, match=r"diffusion\.source: .* gave the shape \(3, 7\), not \(n,\)"):
        meshtailor.run(changed(SQUARE, diffusion__source=lambda x: x))
    with pytest.raises(InputError, match=r"diffusion\.source: must be a function of the points"):
        meshtailor.run(
            changed(SQUARE, diffusion__source=fem.Function(fem.functionspace(unit_square(), ("P", 1))))
        )


def test_a_sample_is_the_field_of_that_row_of_monte_carlo():
    rows = meshtailor.run(changed(SQUARE | RANDOM, diffusion__conductivity=2, sampling__seed=5)).samples
    sample = meshtailor.RandomField(unit_square(7), mean=2, **RANDOM["random"]).sample(3, seed=5)
    alone = meshtailor.run(changed(SQUARE, diffusion__conductivity=sample)).summary["outputs"]
    # A single solve integrates the conductivity with a finer rule than a sample does.
    assert list(alone.values()) == pytest.approx(rows[3].tolist(), rel=1e-5)
    x, step = np.array([[0.3], [0.6]]), np.array([[0], [1e-6]])
    assert sample.gradient(x)[1] == pytest.approx((sample(x + step) - sample(x - step)) / 2e-6, rel=1e-6)


def test_a_size_may_be_a_callable_a_function_or_an_array():
    domain = unit_square(8)
    before = domain.geometry.x.copy()
    size = fem.Function(fem.functionspace(domain, ("DG", 0)))
    size.interpolate(lambda x: 1 + x[0])
    moved = meshtailor.move_nodes(domain, size=lambda x: 1 + x[0])
    for other in (size, size.x.array):
        np.testing.assert_allclose(meshtailor.move_nodes(domain, size=other), moved, atol=1e-12)
    np.testing.assert_array_equal(domain.geometry.x, before)
    inner = (before[:, 0] > 1e-9) & (before[:, 0] < 1 - 1e-9)
    assert (moved[inner, 0] < before[inner, 0]).all()
    np.testing.assert_allclose(moved[~inner, 0], before[~inner, 0], atol=1e-14)


DISTRIBUTED = """
import json
from mpi4py import MPI
import numpy as np
from dolfinx import mesh
import meshtailor

domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
domain.geometry.x[:] = meshtailor.move_nodes(domain, indicator=lambda x: x[0] + x[1] ** 2)
case = {"mesh": {"dolfinx": domain}, "diffusion": {"source": lambda x: x[0]}}
case["boundary"] = {"all": {"value": 0}}
result = meshtailor.run(case)
numbers = [result.summary["outputs"]["energy"], *result.field()(np.array([[0.4], [0.3]]))]
if domain.comm.rank == domain.comm.size - 1:
    print(json.dumps(numbers))
"""


def test_a_distributed_mesh_gives_the_same_answer(mpirun, capsys):
    exec(DISTRIBUTED, {})
    ended = mpirun(2, "-c", DISTRIBUTED)
    assert json.loads(ended.stdout) == pytest.approx(json.loads(capsys.readouterr().out), rel=1e-9)
