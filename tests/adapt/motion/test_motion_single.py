"""Moving the mesh for one material."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from meshtailor.adapt.motion.single import adapt_nodes, move_by_sizes
from meshtailor.adapt.settings import Motion
from meshtailor.equations.problems import solve_problem
from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.fields import ONE, ZERO, ByRegion, Constant, FromCallable
from meshtailor.meshing.generate import polygon_mesh
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.problem import Diffusion, Dirichlet, Exact
from support_diffusion import SIDES, field, manufactured, square
from support_mesh import assert_valid
from support_motion import COSINE, INDICATORS, MEAN, SELF, crossed, energy, split_disc

COSINE_ENERGY = 7.859842008e-4


def moved(mesh, problem, indicator="auto", mean=None, **settings):
    return adapt_nodes(mesh, problem, Motion(indicator=indicator, **settings), SELF, mean)


def error_ratio(mesh, problem, indicator, exact):
    return (exact - energy(moved(mesh, problem, indicator).solution)) / (
        exact - energy(solve_problem(mesh, problem, SELF))
    )


@pytest.mark.parametrize(
    ("indicator", "limit"),
    [("paper", 0.85), ("mean", 0.8), ("reference", 0.82), ("auto", 0.7), ("optimize", 0.53)],
)
def test_the_papers_square(indicator, limit):
    assert 0.4 < error_ratio(crossed(25), COSINE, indicator, COSINE_ENERGY) < limit


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("indicator", ["paper", "auto"])
def test_higher_degrees_gain_too(degree, indicator):
    assert 0 < error_ratio(crossed(14), replace(COSINE, degree=degree), indicator, COSINE_ENERGY) < 0.95


def test_auto_gains_at_a_reentrant_corner():
    mesh = polygon_mesh([(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)], 0.15)
    problem = Diffusion(source=ONE, dirichlet=(Dirichlet("all", frozenset(mesh.edge_labels.tolist()), ZERO),))
    assert 0 < error_ratio(mesh, problem, "auto", 0.2140758036140825) < 0.85


@pytest.mark.parametrize(("degree", "indicator"), [(1, "auto"), (2, "auto"), (2, "optimize")])
def test_true_error_falls_on_a_curved_mesh_with_two_materials(degree, indicator):
    """u depends on the distance s from the interface, with continuous flux across it."""
    mesh, s = split_disc(3), "(0.5*y - sqrt(0.75)*x)"
    exact = ByRegion({1: field(f"atan(4*{s})"), 2: field(f"atan(4*{s})/5")})
    problem = Diffusion(
        conductivity=ByRegion({1: ONE, 2: Constant(5.0)}),
        source=field(f"128*{s}/(1 + 16*{s}**2)**2"),
        dirichlet=(Dirichlet("rim", frozenset({1}), exact),),
        degree=degree,
    )
    solution = moved(mesh, problem, indicator, steps=5 if indicator == "optimize" else None).solution
    errors = [
        each.errors(Exact(exact))["true_error"] for each in (solution, solve_problem(mesh, problem, SELF))
    ]
    assert errors[0] ** 2 < 0.7 * errors[1] ** 2
    assert_valid(solution.mesh)
    slid = np.linalg.norm(solution.mesh.points - mesh.points, axis=1)[mesh.edges[mesh.edge_labels == 1]]
    assert slid.max() > 0.02


@pytest.mark.parametrize("indicator", INDICATORS)
def test_motion_is_the_same_in_any_units_and_directions(indicator):
    mesh, tensor = square(6, shake=0.2), np.array([[2.0, 0.5], [0.5, 1.0]])
    meshes = []
    for angle, length, level in [(0, 1, 1), (0.7, 1e-3, 1e6)]:
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

        def carried(text, turn=turn, length=length):
            return FromCallable(lambda x: field(text)(turn.T @ (x / length - 2)), (), length)

        problem = replace(
            MEAN,
            conductivity=carried("2 + sin(5*x + 3*y)") * Constant(level * turn @ tensor @ turn.T),
            source=carried("1 + x*y"),
        )
        placed = replace(mesh, points=length * (mesh.points @ turn.T + 2))
        meshes.append((moved(placed, problem, indicator, steps=4).solution.mesh.points / length - 2) @ turn)
    assert meshes[0] == pytest.approx(meshes[1], abs=1e-6)
    assert np.abs(meshes[0] - mesh.points).max() > 0.01


@pytest.mark.parametrize("indicator", INDICATORS)
def test_nothing_moves_where_the_solution_is_exact(indicator):
    mesh = square(4, shake=0.2)
    problem = Diffusion(dirichlet=(Dirichlet("all", SIDES, field("1 + x - y")),))
    assert moved(mesh, problem, indicator).solution.mesh.points == pytest.approx(mesh.points, abs=1e-12)


@pytest.mark.parametrize("indicator", INDICATORS)
def test_a_mesh_with_no_vertex_to_move(indicator):
    mesh = rectangle_mesh((0, 0, 1, 1), (1, 1))
    assert np.array_equal(moved(mesh, replace(COSINE, degree=2), indicator).solution.mesh.points, mesh.points)


@pytest.mark.parametrize("indicator", ["paper", "auto"])
@pytest.mark.parametrize("name", ["conductivity", "source"])
def test_nodes_stay_on_a_jump_that_only_an_expression_knows(indicator, name):
    mesh, inside = crossed(8), field("where(x < 0.5 and y < 0.75, 20, 1)")
    problem = replace(COSINE, **{name: inside * getattr(COSINE, name)})
    after, (x, y) = moved(mesh, problem, indicator).solution.mesh, mesh.points.T
    assert after.edges is mesh.edges
    assert (after.points[(x == 0.5) & (y <= 0.75), 0] == 0.5).all()
    assert (after.points[(x <= 0.5) & (y == 0.75), 1] == 0.75).all()
    assert np.abs(after.points - mesh.points)[(x == 0.5) & (y < 0.75), 1].max() > 1e-3


def test_max_stretch_bounds_the_cells_and_scaling_back_is_reported():
    outcome = moved(crossed(8), COSINE, max_stretch=1.1)
    report = outcome.details["motion"]
    assert report["largest_stretch"] == pytest.approx(np.sqrt((outcome.solution.mesh.areas * 256).max()))
    assert 1.05 < report["largest_stretch"] <= 1.1
    assert 0 < report["scale"] < 1
    assert outcome.solves == 2


def test_the_mean_may_be_given_as_a_scalar_or_a_tensor():
    mesh, identity = crossed(6), Constant(np.eye(2))
    default = moved(mesh, COSINE, "paper").solution.mesh.points
    tensor = replace(COSINE, conductivity=COSINE.conductivity * identity)
    for problem, mean in [(tensor, Constant(2.0)), (COSINE, Constant(2.0) * identity)]:
        assert moved(mesh, problem, "paper", mean).solution.mesh.points == pytest.approx(default, abs=1e-4)
    assert np.abs(moved(mesh, COSINE, "paper", field("1 + 3*x")).solution.mesh.points - default).max() > 0.01


def test_optimize_is_refused_without_an_energy():
    with pytest.raises(InputError, match=r"adapt\.indicator.*no velocity"):
        moved(square(2), manufactured(field("x"), 1), "optimize")


def test_moving_by_sizes_or_an_indicator():
    mesh = crossed(8)
    x = mesh.points[mesh.cells, 0].mean(axis=1)
    for given in [{"sizes": 1 + x}, {"sizes": 1 + mesh.points[:, 0]}, {"indicator": 1 / (0.2 + x)}]:
        assert np.corrcoef(move_by_sizes(mesh, SELF, **given).areas, x)[0, 1] > 0.9
    assert move_by_sizes(mesh, SELF, sizes=1 + x).areas == pytest.approx((1 + x) ** 2 * 3 / 7 / 256, rel=0.1)
    with pytest.warns(MeshtailorWarning, match="scaled back"):
        assert_valid(move_by_sizes(mesh, SELF, sizes=np.where(x < 0.5, 1e-6, 1)))
    for bad in [
        {},
        {"sizes": x[:5]},
        {"sizes": x - 0.5},
        {"indicator": x * np.nan},
        {"sizes": x, "max_stretch": 0.5},
    ]:
        with pytest.raises(InputError):
            move_by_sizes(mesh, SELF, **bad)


ON_RANKS = """
import json, sys
sys.path.insert(0, sys.argv[1])
import meshtailor.backend
from meshtailor.adapt.motion.samples import SampleMover
from meshtailor.adapt.motion.single import adapt_nodes
from meshtailor.adapt.settings import Motion
from support_motion import *

comm = MPI.COMM_WORLD
motions = [Motion(indicator=indicator, steps=1) for indicator in ("paper", "reference", "optimize")]
points = [adapt_nodes(crossed(5), COSINE, motion, comm).solution.mesh.points.tolist() for motion in motions]
mover = SampleMover(crossed(5), MEAN, Motion(), comm)
points.append(mover.move(random_factors(1)[0])[0][0].tolist())
mover.close()
if comm.rank == comm.size - 1:
    print(json.dumps(points))
"""


def test_three_ranks_move_the_mesh_as_one_does(mpirun, capsys, monkeypatch):
    tests = Path(__file__).parents[2]
    result = mpirun(3, "-c", ON_RANKS, tests)
    assert result.returncode == 0, result.stderr
    monkeypatch.setattr("sys.argv", ["", str(tests)])
    exec(ON_RANKS, {})
    assert np.array(json.loads(result.stdout)) == pytest.approx(
        np.array(json.loads(capsys.readouterr().out)), abs=1e-9
    )
