import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI

from meshtailor.equations.elements import Element, element_of
from meshtailor.equations.problems import equation_of
from meshtailor.errors import InputError
from meshtailor.fem.lagrange.assembly import assemble_operator
from meshtailor.fem.lagrange.solve import LagrangeSolver
from support_elasticity import ALL, LEFT, cook, held, material, perturbed_square, solve


def blocks(mesh, problem):
    """A, B₁ᵀ, B₂ and the pressure block of the assembled matrix, without the held unknowns."""
    solver = LagrangeSolver(mesh, equation_of(mesh, problem, MPI.COMM_SELF), MPI.COMM_SELF)
    space = solver.space
    matrix = assemble_operator(space, solver.equation).assemble(np.ones(space.size, dtype=bool)).toarray()
    p = np.flatnonzero(space.is_multiplier[space.components])
    u = np.setdiff1d(np.flatnonzero(~solver.constraints.held), p)
    return [matrix[np.ix_(rows, columns)] for rows in (u, p) for columns in (u, p)]


@pytest.mark.parametrize("element", ["biorthogonal", "g-biorthogonal"])
def test_the_dual_basis_makes_the_pressure_block_diagonal(element):
    mesh = perturbed_square(4)
    block = blocks(mesh, material(2, 0.4, element=element, dirichlet=held(LEFT, 0, 0)))[3]
    lame_lambda = 2 * 2 * 0.4 / (1 - 2 * 0.4)
    assert np.abs(block - np.diag(np.diag(block))).max() < 1e-16
    patches = np.bincount(mesh.cells.ravel(), np.repeat(mesh.areas, 3))
    assert np.sort(-np.diag(block)) == pytest.approx(np.sort(patches / 3 / lame_lambda))


def test_the_block_stays_diagonal_for_a_varying_material():
    block = blocks(perturbed_square(4), material("1+x*y", "0.6*x-0.2", dirichlet=held(LEFT, 0, 0)))[3]
    assert np.abs(block - np.diag(np.diag(block))).max() < 1e-15
    assert (np.diag(block) < 0).all()


def inf_sup(element, cells, test_space=False):
    """The smallest of sup (div v, q) / (|v| ‖q‖) over pressures of zero mean, stabilisation included."""
    mesh, supports = perturbed_square(cells), held(ALL, 0, 0)
    stiffness, gradient, divergence, block = blocks(
        mesh, material(1, 0.5, element=element, dirichlet=supports)
    )
    mass = -blocks(mesh, material(1, 0.25, element="mini", dirichlet=supports))[3]
    coupling = divergence if test_space else gradient.T
    if test_space:  # ∫μᵢμⱼ = 16 ∫λᵢλⱼ − 15 ∫Πλᵢ Πλⱼ
        fluctuation = -blocks(mesh, material(1, 0.5, element="stabilized", dirichlet=supports))[3]
        mass = mass + 15 * fluctuation
    schur = coupling @ np.linalg.solve(stiffness, coupling.T) - block
    values = scipy.linalg.eigvalsh(schur, mass)
    assert abs(values[0]) < 1e-12
    return np.sqrt(values[1])


@pytest.mark.parametrize(
    ("element", "test_space"),
    [("biorthogonal", False), ("biorthogonal", True), ("stabilized", False), ("taylor-hood", False)],
)
def test_the_inf_sup_constant_does_not_fall_with_the_mesh_size(element, test_space):
    coarse, fine = inf_sup(element, 6, test_space), inf_sup(element, 12, test_space)
    assert fine > 0.15
    assert fine > 0.85 * coarse


def test_linear_triangles_alone_fail_the_inf_sup_test():
    gradient = blocks(perturbed_square(6), material(element="stabilized", dirichlet=held(ALL, 0, 0)))[1]
    assert np.linalg.matrix_rank(gradient) < gradient.shape[1] - 1


def test_defaults():
    assert element_of(material()) == Element("biorthogonal", 1)
    assert element_of(material(degree=3)) == Element("taylor-hood", 3)
    assert element_of(material(element="taylor-hood")) == Element("taylor-hood", 2)


@pytest.mark.parametrize(("element", "degree"), [("mini", 2), ("biorthogonal", 3), ("taylor-hood", 1)])
def test_a_degree_that_makes_no_sense_is_refused(element, degree):
    with pytest.raises(InputError, match=r"elasticity\.degree"):
        element_of(material(element=element, degree=degree))


@pytest.mark.filterwarnings("ignore:.*will lock")
@pytest.mark.parametrize(
    ("element", "unknowns"),
    [("displacement", 40), ("stabilized", 65), ("biorthogonal", 129), ("taylor-hood", 169)],
)
def test_unknowns_are_counted_before_condensation(element, unknowns):
    assert solve(*cook(4, element)).dofs == unknowns
