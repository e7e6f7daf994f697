"""Two-phase media: nodes on the interfaces, and the material of cells that stay cut."""

import os
import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import meshtailor
from meshtailor.adapt.interval.samples import IntervalSamples
from meshtailor.adapt.motion.phases import PhaseMover
from meshtailor.adapt.settings import Motion, Refinement
from meshtailor.errors import InputError
from meshtailor.fem.batch.mixtures import CellShares
from meshtailor.fem.batch.samples import TriangleSamples
from meshtailor.fem.subsets import rim_vertices
from meshtailor.fields import ONE, ZERO, ByRegion, Constant
from meshtailor.meshing.mapping import cell_areas
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.problem import Diffusion, Dirichlet, Output, SolverOptions
from meshtailor.stochastic.fields.two_phase import TwoPhaseField
from support_core import samples_of
from support_diffusion import field
from support_elasticity import BOTTOM, LEFT, RIGHT, TOP, held, material, pulled
from support_mesh import assert_valid
from support_motion import ENERGY, SELF, split_disc

CONTRAST = 100.0


def phases(count, box=((0, 0), (1, 1)), length=0.25, sign=1):
    random = TwoPhaseField(box, CONTRAST, 0.5, "gaussian", length)
    return random.factors(sign * np.random.default_rng(0).standard_normal((count, random.modes)))


class Plane:
    """One sample, whose phases meet on the line n·x = offset."""

    contrast = CONTRAST

    def __init__(self, normal, offset):
        self.level_set, self.values = self, lambda x: np.einsum("i,bin->bn", normal, x) - offset

    def __len__(self):
        return 1

    def at(self, sites):
        return self.values(sites.x[None])


def square(cells):
    return rectangle_mesh((0, 0, 1, 1), (cells, cells), "right")


def flow(inlet=LEFT, outlet=RIGHT, **others):
    return Diffusion(dirichlet=(Dirichlet("in", inlet, ZERO), Dirichlet("out", outlet, ONE)), **others)


def solved(mesh, problem, factors, moved, outputs=(ENERGY,), comm=SELF, **options):
    mover = PhaseMover(mesh, problem, Motion(), rim_vertices(mesh, outputs)) if moved else None
    with closing(samples_of(mesh, problem, outputs, comm, mover, two_phase=True, **options)) as solver:
        return solver.solve(factors, True)


def test_two_layers_are_exact_on_the_moved_mesh():
    (energy,) = solved(square(5), flow(), Plane([1, 0], 0.47), True).outputs[0]
    assert energy == pytest.approx(1 / (0.47 + 0.53 / CONTRAST), rel=1e-12)
    stretched = material(
        1, 0, element="displacement", dirichlet=held(LEFT, 0, 0), neumann=pulled(RIGHT, 2, 0)
    )
    (energy,) = solved(square(5), stretched, Plane([1, 0], 0.47), True).outputs[0]
    assert energy == pytest.approx(2 * (0.47 + 0.53 / CONTRAST), rel=1e-12)


@pytest.mark.parametrize("lanes", [True, False])
@pytest.mark.parametrize(
    ("where", "area", "top"),
    [("(x - 0.4)**2 + (y - 0.5)**2 < 0.09", 0.09 * np.pi, 0.7), ("x < 0.5", 0.5, 0.5)],
)
def test_a_where_stays_in_place_under_a_moved_mesh(where, area, top, lanes):
    """With equal phases u = x, whatever the motion."""
    factors, mesh = phases(3), square(12)
    factors.contrast = 1.0
    outputs = [
        Output("area", "integral", component="gradient_x", where=field(where)),
        Output("top", "maximum", where=field(where)),
    ]
    problem = flow() if lanes else flow(solver=SolverOptions(petsc={"pc_type": "lu"}))
    assert solved(mesh, problem, factors, True, outputs).outputs == pytest.approx(
        np.tile([area, top], (3, 1)), rel=1e-7
    )
    points = PhaseMover(mesh, problem, Motion(), rim_vertices(mesh, outputs)).move(factors)[0]
    assert np.abs(points - mesh.points).max() > 0.02


@pytest.mark.parametrize("conductivity", [ONE, field([[1, 0], [0, 3]])])
def test_cut_cells_conduct_as_laminates(conductivity):
    """Along the layers that is exact on any mesh. Across them it is far better than the cell's mean."""
    problem = flow(conductivity=conductivity)
    assert solved(square(5), problem, Plane([0, 1], 0.47), False).outputs[0] == pytest.approx(0.47 + 53)
    across = solved(square(5), problem, Plane([1, 0], 0.47), False).outputs[0, 0]
    assert 1 / across == pytest.approx(0.47 + 0.53 / CONTRAST, abs=0.035)  # the mean loses 0.07


def test_taylor_hood_keeps_most_of_the_stiff_layers_bulk_modulus_beside_the_interface():
    """In layers that are stretched alike the pressure jumps, which a continuous one cannot."""
    problem = material(1, 0.3, degree=2, dirichlet=held(LEFT, x=0) + held(RIGHT, x=1) + held(BOTTOM, y=0))
    exact = 2 / (1 - 0.3) * (0.47 + 53)
    assert solved(square(4), problem, Plane([0, 1], 0.47), True).outputs[0] == pytest.approx(exact, rel=0.015)


def test_duality_holds_to_second_order_on_moved_meshes():
    """A sample's energy, times that of its negative with the flow turned, is the contrast (Keller)."""

    def bias(cells, moved):
        along = solved(square(cells), flow(), phases(16), moved).outputs
        across = solved(square(cells), flow(BOTTOM, TOP), phases(16, sign=-1), moved).outputs
        return np.median(np.log(along * across / CONTRAST)) / 2

    coarse, fine = bias(20, True), bias(40, True)
    assert 0 < fine < min(coarse / 3, bias(40, False) / 3)


def test_a_moved_mesh_keeps_its_geometry_and_has_few_cut_cells():
    mesh, factors = split_disc(4), phases(9, ((-1, -1), (1, 1)), 0.6)
    mover = PhaseMover(mesh, Diffusion(), Motion())
    points, parameters, levels = mover.move(factors)
    for sample in zip(points, parameters, strict=True):
        moved = replace(mesh, points=sample[0], edge_parameters=sample[1])
        assert_valid(moved)
        assert np.bincount(mesh.regions, cell_areas(moved))[1:] == pytest.approx(np.pi / 2)
    before, after = (CellShares(mesh)(factors.level_set, each).shares for each in (None, (points, levels)))
    assert np.minimum(after, 1 - after).sum() < 0.05 * np.minimum(before, 1 - before).sum()
    alone = mover.move(factors.field.factors(factors.normals[[8]]))[0]
    assert alone[0] == pytest.approx(points[8], abs=1e-12)


def test_a_round_inclusion_keeps_its_area():
    """The polygon of vertices on its rim would lose over 0.5 % of it."""
    mesh, disc = square(16), Plane(None, None)
    disc.values = lambda x: 1 - ((x - 0.51) ** 2).sum(axis=1) / 0.3**2
    (points,), _, levels = PhaseMover(mesh, flow(), Motion()).move(disc)
    found = CellShares(mesh)(disc, (points[None], levels))
    shares = found.is_above.astype(float)
    shares[found.places] = found.shares
    assert shares @ replace(mesh, points=points).areas == pytest.approx(np.pi * 0.3**2, rel=1e-3)


def test_flat_cells_are_not_sheared():
    """That would open angles of nearly 180°, which raise the energy of every sample."""
    mesh = rectangle_mesh((0, 0, 1000, 1), (16, 16), "right")
    factors = phases(8, ((0, 0), (1000, 1)), [200, 0.2])
    unmoved, moved = (np.log(solved(mesh, flow(), factors, each).outputs).mean() for each in (False, True))
    assert moved < unmoved + 0.02


def test_fitted_cells_hold_no_sliver_of_the_other_phase():
    mesh, factors = square(24), phases(4, length=0.4)
    points, _, levels = PhaseMover(mesh, flow(), Motion()).move(factors)
    shares = CellShares(mesh)(factors.level_set, (points, levels)).shares
    assert np.count_nonzero((shares > 0) & (shares < 1)) < 0.05 * np.count_nonzero(levels == 0)


def test_the_motion_is_the_same_in_any_units_and_under_rotation():
    mesh, turn = square(12), 3e3 * np.array([[0.6, 0.8], [-0.8, 0.6]])
    points = PhaseMover(mesh, flow(), Motion()).move(Plane([1, 0.6], 0.77))[0]
    turned = PhaseMover(replace(mesh, points=mesh.points @ turn), flow(), Motion())
    assert turned.move(Plane(np.linalg.solve(turn, [1, 0.6]), 0.77))[0] == pytest.approx(
        points @ turn, abs=1e-8
    )


RIM = (Dirichlet("rim", frozenset({1}), field("x + y*y")),)
CASES = {
    "regions": (
        Diffusion(conductivity=ByRegion({1: ONE, 2: Constant(3.0)}), source=ONE, dirichlet=RIM),
        None,
    ),
    "tensor": (Diffusion(conductivity=field([["2 + x", 0.5], [0.5, 1]]), dirichlet=RIM, degree=2), None),
    "elastic": (material(1, 0.49, dirichlet=held(frozenset({2}), 0, 0), body_force=field([1, "x"])), "y"),
}


def check_against_batches(name, comm):
    (problem, component), mesh = CASES[name], split_disc(2)
    factors, outputs = (
        phases(3, ((-1, -1), (1, 1)), 0.8),
        [ENERGY, Output("u", "point", (0.3, 0.1), component=component)],
    )
    for moved in (False, True):
        plain = solved(mesh, problem, factors, moved, outputs, comm, batched=False)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(TriangleSamples, "_solve_alone", None)
            batched = solved(mesh, problem, factors, moved, outputs)
        assert batched.outputs == pytest.approx(plain.outputs, rel=1e-8)
        assert batched.fields == pytest.approx(plain.fields, abs=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_batches_equal_the_dolfinx_path(name):
    check_against_batches(name, SELF)


def test_three_ranks_that_share_a_sample_equal_the_batches(mpirun):
    run = mpirun(3, __file__, env={"PYTHONPATH": os.pathsep.join(sys.path)})
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(
    "mesh", [{"rectangle": [0, 0, 1, 1], "cells": [6, 6]}, {"interval": [0, 1], "cells": 6}]
)
def test_a_random_parameter_scales_both_phases(mesh):
    case = {
        "parameters": {"k": 1},
        "mesh": mesh,
        "diffusion": {"conductivity": "k"},
        "boundary": {"left": {"value": 0}, "right": {"value": 1}},
        "random": {"distribution": "two-phase", "contrast": 10, "fraction": 0.4, "length": 0.5},
        "adapt": {"method": "r"},
        "sampling": {"method": "mc", "samples": 4},
    }
    once, thrice = (
        meshtailor.run(
            case, overrides={"random.parameters.k": {"distribution": "uniform", "low": low, "high": 2 * low}}
        ).samples[:, 0]
        for low in (1, 3)
    )
    assert thrice == pytest.approx(3 * once, rel=1e-9)


def test_other_indicators_are_refused():
    with pytest.raises(InputError, match=r"adapt\.indicator"):
        PhaseMover(square(2), flow(), Motion(indicator="paper"))


def on_an_interval(cells, adaptivity, **others):
    problem = flow(frozenset({IntervalMesh.LEFT}), frozenset({IntervalMesh.RIGHT}), **others)
    samples = IntervalSamples(IntervalMesh(np.linspace(0, 1, cells + 1)), problem, [ENERGY], adaptivity)
    return samples.solve(phases(3, ((0,), (1,)), 0.06), False).outputs[:, 0]


@pytest.mark.parametrize(("cells", "adaptivity"), [(1, Motion()), (3, None), (3, Motion()), (30, Motion())])
def test_layers_in_series_are_exact_on_any_mesh_of_an_interval(cells, adaptivity):
    x = (np.arange(200_000) + 0.5) / 200_000
    resistances = (1 / phases(3, ((0,), (1,)), 0.06).at_moved(x[None, None], None)).mean(axis=1)
    assert on_an_interval(cells, adaptivity) == pytest.approx(1 / resistances, rel=1e-4)


def test_with_a_source_moved_quadratic_cells_of_an_interval_are_exact():
    exact = on_an_interval(2, Refinement(tolerance=1e-6), source=Constant(9.0))
    assert on_an_interval(16, Motion(), source=Constant(9.0), degree=2) == pytest.approx(exact, rel=1e-9)
    assert on_an_interval(16, None, source=Constant(9.0), degree=2) != pytest.approx(exact, rel=1e-4)


if __name__ == "__main__":
    for case in ("regions", "elastic"):
        check_against_batches(case, MPI.COMM_WORLD)
