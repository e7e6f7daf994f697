from dataclasses import replace

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from meshtailor.equations import elasticity
from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.fields import ByRegion, Constant
from meshtailor.meshing.distribute import distribute
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.problem import Exact, PressureLoad, SolverOptions
from support_elasticity import (
    ALL,
    BOTTOM,
    ELEMENTS,
    LEFT,
    LINEAR_TRIANGLES,
    RIGHT,
    TIP,
    TOP,
    cook,
    field,
    halved,
    held,
    inflated,
    manufactured,
    material,
    perturbed_square,
    poisson_for,
    pulled,
    quarter_annulus,
    solve,
    value,
    vortex,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*will lock")
STABLE = ["biorthogonal", "stabilized", "mini", "taylor-hood"]
COOK = {
    "displacement": [2.0644, 2.0849, 2.1246],
    "mini": [3.8594, 5.7166, 6.9283],
    "biorthogonal": [4.1509, 5.8901, 7.0018],
    "stabilized": [4.1969, 5.9311, 7.0276],
    "g-biorthogonal": [3.1705, 5.0556, 6.6255],
}


def errors(mesh, problem, exact):
    return np.array(list(solve(mesh, problem).errors(exact).values()))


def rates(meshes, problem, exact):
    coarse, fine = (errors(mesh, problem, exact) for mesh in meshes)
    return np.log2(coarse / fine)


@pytest.mark.parametrize("element", COOK)
def test_cooks_membrane(element):
    tips = [solve(*cook(cells, element)).outputs([TIP])["tip"] for cells in (4, 8, 16)]
    assert tips == pytest.approx(COOK[element], abs=5e-5)


def test_mini_equals_the_plain_dolfinx_solve():
    mesh = perturbed_square(4)
    problem = material("1+x", 0.25, element="mini", body_force=field("y", 1), dirichlet=held(LEFT, 0, 0))
    shared = distribute(mesh, MPI.COMM_SELF)
    linear = basix.ufl.element("Lagrange", "triangle", 1)
    enriched = basix.ufl.enriched_element([linear, basix.ufl.element("Bubble", "triangle", 3)])
    mixed = basix.ufl.mixed_element([basix.ufl.blocked_element(enriched, (2,)), linear])
    space, (x, y) = dolfinx.fem.functionspace(shared.domain, mixed), ufl.SpatialCoordinate(shared.domain)
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    form = (
        2 * (1 + x) * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))
        + p * ufl.div(v)
        + (ufl.div(u) - p / (1 + x)) * q
    )
    matrix = dolfinx.fem.assemble_matrix(dolfinx.fem.form(form * ufl.dx(degree=4))).to_dense()
    load = dolfinx.fem.assemble_vector(dolfinx.fem.form((y * v[0] + v[1]) * ufl.dx)).array
    free = np.delete(
        np.arange(len(load)),
        dolfinx.fem.locate_dofs_topological(
            space.sub(0), 1, dolfinx.mesh.locate_entities_boundary(shared.domain, 1, lambda x: x[0] == 0)
        ),
    )
    work = load[free] @ np.linalg.solve(matrix[np.ix_(free, free)], load[free])
    assert value(solve(mesh, problem), "energy") == pytest.approx(work, rel=1e-11)


@pytest.mark.parametrize("element", ELEMENTS)
@pytest.mark.parametrize(
    ("nu", "plane"), [(-0.9, "strain"), (0, "strain"), (0.49, "strain"), (-0.95, "stress"), (0.5, "stress")]
)
def test_patch(element, nu, plane):
    u = field("0.3 + 0.2*x - 0.5*y", "0.7*x + 0.4*y")
    for free_side in (False, True) if nu == 0.49 else (True,):
        problem, exact = manufactured(material(2, nu, plane=plane, element=element), u, free_side=free_side)
        solution = solve(perturbed_square(3), replace(problem, source_stress=None))
        assert max(solution.errors(exact).values()) < 1e-10


@pytest.mark.parametrize("element", ["biorthogonal", "stabilized"])
@pytest.mark.parametrize("free_side", [False, True])
def test_first_order_whatever_lambda_is(element, free_side):
    meshes = perturbed_square(8), perturbed_square(16)
    found = {
        ratio: [errors(mesh, *vortex(ratio, element, free_side)) for mesh in meshes]
        for ratio in (1e4, 1e8, np.inf)
    }
    for coarse, fine in found.values():
        assert (np.log2(coarse / fine) > 0.95).all()
        assert fine == pytest.approx(found[1e4][1], rel=0.01)


def test_g_biorthogonal_has_a_clean_pressure():
    mesh = perturbed_square(16)
    ours, stable = (errors(mesh, *vortex(1e8, element)) for element in ("g-biorthogonal", "stabilized"))
    assert (ours < 1.5 * stable).all()


@pytest.mark.parametrize(
    ("element", "order"), [*((name, 1) for name in LINEAR_TRIANGLES), ("taylor-hood", 2)]
)
def test_poissons_ratio_may_pass_through_zero(element, order):
    problem = material("1 + x*y", "-0.6 + 0.8*x", element=element)
    data = manufactured(problem, field("sin(2*x + y)", "exp(x*y)"), free_side=True)
    assert (rates([perturbed_square(10), perturbed_square(20)], *data) > order - 0.2).all()


@pytest.mark.parametrize("element", STABLE)
@pytest.mark.parametrize("by_region", [True, False])
def test_the_pressure_jumps_between_materials(element, by_region):
    """An incompressible layer beside one with ν = 0, both stretched along their interface."""
    mesh = halved(perturbed_square(4)) if by_region else perturbed_square(4)
    nu = ByRegion({1: Constant(0.5), 2: Constant(0.0)}) if by_region else "where(x < 0.5, 0.5, 0)"
    supports = held(LEFT, x=0) + held(BOTTOM, y=0) + held(TOP, y=0.1)
    solution = solve(mesh, material(3, nu, element=element, dirichlet=supports))
    exact = Exact(field("-0.1*min(x, 0.5)", "0.1*y"), field("where(x < 0.5, 0.6, 0)"))
    assert max(solution.errors(exact).values()) < 1e-11
    assert value(solution, "reaction", "y", labels=TOP) == pytest.approx((1.2 + 0.6) / 2)


def test_a_line_load_makes_the_pressure_jump():
    mesh = replace(halved(perturbed_square(4)), regions=np.ones(32, dtype=int))
    supports = held(LEFT, x=0) + held(BOTTOM | TOP, y=0)
    solution = solve(mesh, material(1, 0.5, dirichlet=supports, neumann=pulled(frozenset({5}), 2, 0)))
    assert solution.errors(Exact(field(0, 0), field("where(x < 0.5, 2, 0)")))["pressure_error"] < 1e-11


@pytest.mark.parametrize("element", STABLE)
def test_an_enclosed_incompressible_body_has_a_pressure_of_zero_mean(element):
    supports = held(LEFT | RIGHT, x=0) + held(BOTTOM | TOP, y=0)
    problem = material(1, 0.5, element=element, body_force=field(0, -1), dirichlet=supports)
    solution = solve(perturbed_square(8), problem)
    assert value(solution, "integral", "pressure") == pytest.approx(0, abs=1e-13)
    assert value(solution, "point", "pressure", (0.3, 0.75)) == pytest.approx(0.25, abs=0.01)


def test_data_that_change_an_incompressible_volume_are_refused():
    supports = held(LEFT, x=0) + held(RIGHT, x=-0.01) + held(BOTTOM | TOP, y=0)
    with pytest.raises(InputError, match="change the volume by -1 %"):
        solve(perturbed_square(2), material(1, 0.5, dirichlet=supports))


def test_data_that_keep_the_volume_may_jump():
    supports = held(BOTTOM | TOP, 0, 0) + held(LEFT, "where(y < 0.3, 1, 0)", 0) + held(RIGHT, 0.3, 0)
    solution = solve(perturbed_square(4), material(1, 0.5, dirichlet=supports))
    assert value(solution, "integral", "pressure") == pytest.approx(0, abs=1e-12)


def lame_tube(nu):
    """The solution between radii 1 and 2, for μ = 1 and a pressure of 3."""
    radial = f"({1 - 2 * nu} + 4 / (x^2 + y^2)) / 2"
    return Exact(field(f"x * {radial}", f"y * {radial}"), field(2 * nu))


@pytest.mark.parametrize(
    ("element", "degree"), [("biorthogonal", 1), ("stabilized", 1), ("taylor-hood", 2), ("taylor-hood", 3)]
)
@pytest.mark.parametrize("nu", [0.3, 0.5])
def test_thick_tube(element, degree, nu):
    problem = inflated(material(1, nu, element=element, degree=degree), 3)
    meshes = quarter_annulus(4), quarter_annulus(8)
    assert (rates(meshes, problem, lame_tube(nu)) > degree - 0.15).all()
    solution = solve(meshes[1], problem)
    assert value(solution, "point", "x", (1, 0)) == pytest.approx(
        2.5 - nu, rel=[0.04, 1e-3, 1e-4][degree - 1]
    )
    assert value(solution, "reaction", "y", labels=BOTTOM) == pytest.approx(-3)


@pytest.mark.parametrize(("degree", "cells", "errors"), [(1, 16, (0.05, 0.02)), (3, 8, (1e-3, 5e-3))])
def test_plate_with_a_hole(degree, cells, errors):
    """Kirsch's solution in plane stress, where the stress at the hole is three times the far one."""
    kappa, r2 = (3 - 0.3) / 1.3, "(x^2 + y^2)"
    u = field(
        f"x * ({kappa + 1} * (1 + 2/{r2}) + 2 * (x^2 - 3*y^2) * ({r2} - 1) / {r2}^3) / 8",
        f"y * ({kappa - 3} + {2 - 2 * kappa}/{r2} + 2 * (3*x^2 - y^2) * ({r2} - 1) / {r2}^3) / 8",
    )
    supports = held(RIGHT, u[0], u[1]) + held(BOTTOM, y=0) + held(TOP, x=0)
    solution = solve(
        quarter_annulus(cells, outer=3), material(1, 0.3, plane="stress", degree=degree, dirichlet=supports)
    )
    assert solution.errors(Exact(u))["true_error"] < errors[0]
    assert value(solution, "point", "von_mises", (0, 1)) == pytest.approx(3, rel=errors[1])


@pytest.mark.parametrize("element", ELEMENTS)
def test_units_do_not_matter(element):
    def stretched(mu, length):
        loads = {
            "dirichlet": held(LEFT, 0, 0),
            "neumann": pulled(RIGHT, 0, mu),
            "body_force": field(mu / length, 0),
        }
        solution = solve(perturbed_square(4, length), material(mu, 0.499, element=element, **loads))
        at = (0.7 * length, 0.4 * length)
        return [value(solution, "point", "y", at) / length, value(solution, "point", "pressure", at) / mu]

    assert stretched(2e11, 1e-3) == pytest.approx(stretched(1, 1), rel=1e-9)
    assert stretched(1e-9, 1e6) == pytest.approx(stretched(1, 1), rel=1e-9)


@pytest.mark.parametrize("plane", ["strain", "stress"])
def test_outputs_in_uniform_tension(plane):
    mu, nu, stress = 2.0, 0.3, 5.0
    problem = material(
        mu, nu, plane=plane, dirichlet=held(LEFT, x=0) + held(BOTTOM, y=0), neumann=pulled(RIGHT, stress, 0)
    )
    solution = solve(halved(perturbed_square(4)), problem)
    across = nu if plane == "strain" else 0
    strain = stress * (1 - nu * across) / (2 * mu * (1 + nu))
    assert value(solution, "energy") == pytest.approx(stress * strain)
    assert value(solution, "point", "x", (1, 0.3)) == pytest.approx(strain)
    assert value(solution, "integral", "x", regions=frozenset({2})) == pytest.approx(3 * strain / 8)
    assert value(solution, "integral", "von_mises") == pytest.approx(stress * np.sqrt(1 - across + across**2))
    assert value(solution, "point", "pressure", (0.5, 0)) == pytest.approx(stress - 2 * mu * strain)
    assert value(solution, "reaction", "x", labels=LEFT) == pytest.approx(-stress)
    assert value(solution, "reaction", "x", labels=RIGHT) == pytest.approx(stress)


def test_reactions_are_exact_where_supports_meet():
    solution = solve(perturbed_square(3), material(1, 0.25, dirichlet=held(ALL, "x + 3*y", "y")))
    for labels, force in ((RIGHT, [4, 3]), (TOP, [3, 4]), (LEFT | TOP, [-1, 1]), (ALL, [0, 0])):
        assert [value(solution, "reaction", axis, labels=labels) for axis in "xy"] == pytest.approx(
            force, abs=1e-11
        )


def test_a_stress_at_a_vertex_does_not_depend_on_the_order_of_the_cells():
    mesh, problem = cook(4)
    reversed_mesh = replace(mesh, cells=mesh.cells[::-1].copy())
    first, second = (
        value(solve(each, problem), "point", "von_mises", (24, 37)) for each in (mesh, reversed_mesh)
    )
    assert first == pytest.approx(second, rel=1e-9)


@pytest.mark.parametrize(("element", "degree"), [("biorthogonal", 1), ("taylor-hood", 3)])
def test_the_dolfinx_function_is_the_solution(element, degree):
    solution = solve(quarter_annulus(2), inflated(material(element=element, degree=degree), 1))
    u, reference = solution.function(), np.array([[0.2, 0.3]])
    order = np.argsort(u.function_space.mesh.topology.original_cell_index).astype(np.int32)
    x = solution.space.map(reference, np.arange(len(order)))[0][..., 0]
    assert u.eval(np.column_stack([*x, 0 * x[0]]), order) == pytest.approx(
        solution.tabulate(reference)["u"][:, 0]
    )


@pytest.mark.parametrize("element", ["biorthogonal", "g-biorthogonal"])
def test_both_condensations_give_one_answer(element, monkeypatch):
    mesh, problem = perturbed_square(6), vortex(1e3, element, free_side=True)[0]
    condensed = solve(mesh, problem)
    monkeypatch.setattr(elasticity, "DIAGONAL_RATIO", 0)
    saddle = solve(mesh, problem)
    assert (condensed.details["condensed"], saddle.details["condensed"]) == ("pressure", "cell interiors")
    assert condensed.state == pytest.approx(saddle.state, abs=1e-9)


def test_the_saddle_point_is_solved_where_condensing_costs_accuracy():
    beam = rectangle_mesh((0, 0, 1000, 1), (500, 2))
    slender = material(1, poisson_for(9e5), dirichlet=held(LEFT, 0, 0), neumann=pulled(RIGHT, 0, 1))
    for mesh, problem in (cook(4, nu=0.5), cook(4, nu=poisson_for(1e9)), (beam, slender)):
        solution = solve(mesh, problem)
        assert solution.details["condensed"] == "cell interiors"
    assert value(solution, "reaction", "y", labels=LEFT) == pytest.approx(-1, rel=1e-3)


@pytest.mark.parametrize(
    ("element", "nu"),
    [
        ("biorthogonal", 0.5),
        ("stabilized", 0.4999),
        ("taylor-hood", 0.5),
        ("g-biorthogonal", 0.45),
        ("displacement", 0.3),
    ],
)
def test_the_iterative_solver_agrees(element, nu):
    direct, iterative = (
        solve(*cook(8, element, nu, solver=SolverOptions(how))) for how in ("direct", "iterative")
    )
    assert 0 < iterative.details["linear_iterations"] < 200
    assert iterative.outputs([TIP]) == pytest.approx(direct.outputs([TIP]), rel=1e-7)


@pytest.mark.filterwarnings("error")
def test_locking_is_warned_of():
    with pytest.warns(MeshtailorWarning, match="will lock"):
        solve(*cook(2, "displacement"))
    solve(*cook(2, "displacement", nu=0.3))
    solve(*cook(2, "displacement", plane="stress"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"poisson_ratio": field(0.6)}, "Poisson's ratio must be"),
        ({"shear_modulus": field("x - 0.5")}, "shear modulus must be positive"),
        ({"poisson_ratio": field(0.5), "element": "displacement"}, "incompressible"),
        (
            {"pressure_loads": (PressureLoad("boundary.seam", frozenset({5}), field(1)),)},
            "seam: a pressure needs",
        ),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        solve(
            halved(perturbed_square(2)), replace(material(1, 0.4999, dirichlet=held(LEFT, 0, 0)), **changes)
        )
