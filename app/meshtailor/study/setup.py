"""A case joined to its mesh: everything that a run needs, checked and ready."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from meshtailor.adapt.settings import Motion, Refinement
from meshtailor.case.case import Case
from meshtailor.case.load import Source, Sweep, load
from meshtailor.equations.balance import GENTLE_TURN
from meshtailor.equations.elements import element_of
from meshtailor.errors import InputError, warn
from meshtailor.fields import ONE, Constant, Field, scalar_part
from meshtailor.meshing.distribute import border
from meshtailor.meshing.mesh import Mesh, TriangleMesh
from meshtailor.parallel import Comm, collectively, on_root
from meshtailor.problem import KINK, Diffusion, Elasticity, Exact, Labels, Output, Problem, SolverOptions
from meshtailor.study import axis, features, points, problems
from meshtailor.study.data import NOT_NEGATIVE, POSITIVE, Fields
from meshtailor.study.groups import Selection, is_all, require_inside, select
from meshtailor.study.meshes import fit_to_refine, mesh_maker
from meshtailor.study.outputs import completed, edge_selections, outputs_on

#: Up to this many unknowns a run estimates its errors unasked, and may replace a geometry's own mesh.
ESTIMATED_DOFS = 100_000
#: What a case that chooses no discretisation gets, for its outputs.
AUTOMATIC = Refinement(tolerance=0.01, max_dofs=300_000, is_automatic=True)


@dataclass(frozen=True)
class Setup:
    case: Case
    #: For a plain solve on triangles, ranks other than 0 have only its `border`.
    mesh: Mesh
    #: With a random material, the problem of its mean.
    problem: Problem
    exact: Exact | None
    outputs: tuple[Output, ...]
    adaptivity: Refinement | Motion | None
    #: The variance of the random material or of its logarithm, whichever the case gives.
    variance: Field | None
    #: The material from which r-adaptivity measures a deterministic one, if the case gives it.
    mean: Field | None
    #: What made the problem on the mesh that the case describes. Other values of the parameters give others.
    build: Callable[[Fields], tuple[Problem, Exact | None]]
    data: Fields
    #: The keys of the data that have a jump or a narrow peak which the mesh does not follow.
    missed: tuple[str, ...] = ()
    #: The mesh that the case describes, if the run starts from another. It names the run in its folder.
    unfitted: Mesh | None = None

    @property
    def material(self) -> Field:
        return material_of(self.problem)


def material_of(problem: Problem) -> Field:
    """The conductivity (half the trace of a tensor) or Young's modulus."""
    if isinstance(problem, Elasticity):
        return Constant(2.0) * problem.shear_modulus * (ONE + problem.poisson_ratio)
    return scalar_part(problem.conductivity)


def read_case(source: Source, overrides: Mapping[str, Any] | None, comm: Comm) -> Case | Sweep:
    """Rank 0 alone reads a file. A dict may hold functions, which cannot be sent. Collective."""
    if not isinstance(source, Mapping) and not any(map(callable, (overrides or {}).values())):
        return on_root(comm, lambda: load(source, overrides))
    with collectively(comm):
        return load(source, overrides)


def prepare(case: Case, comm: Comm) -> Setup:
    """Make the mesh, check the case against it, and fit it to the data if it may change. Collective."""
    setup = join(case, comm)
    if case.random and (chooses_meshes(setup) or may_refine(setup)):
        return setup  # the sampler fits it, unless its checkpoint holds samples on this mesh
    return fit(setup, comm) if chooses_meshes(setup) else inspect(setup, comm)


def chooses_meshes(setup: Setup) -> bool:
    """Whether the run is free to change the cells of its mesh."""
    if isinstance(setup.adaptivity, Refinement):
        return setup.adaptivity.method != "p"
    mesh = setup.case.mesh
    return may_refine(setup) and not (mesh.file or mesh.cells or mesh.size)


def may_refine(setup: Setup) -> bool:
    """Whether a tolerance on the statistics may refine the mesh that all samples share."""
    sampling = setup.case.sampling
    return bool(sampling and sampling.has_tolerance and sampling.refine and not setup.case.adapt.refines)


def fit(setup: Setup, comm: Comm) -> Setup:
    """The setup on a mesh that follows the jumps of the data and sees their peaks. Collective."""
    mesh, problem, settings = setup.mesh, setup.problem, setup.adaptivity
    expressions = features.expressions_of(problem, {"random.variance": setup.variance})
    if not (isinstance(mesh, TriangleMesh) and expressions):
        return setup
    probed = isinstance(settings, Refinement) and (
        isinstance(problem, Diffusion)
        or (not problem.rubber and problem.element in (None, "taylor-hood", "displacement"))
    )
    if not (fitted := on_root(comm, lambda: features.fit_mesh(mesh, expressions, probed))):
        return setup
    if isinstance(settings, Refinement):
        settings = replace(settings, goals=features.relabelled_outputs(settings.goals, fitted.origins))
    return replace(
        setup,
        mesh=fitted.mesh,
        problem=features.relabelled_problem(problem, fitted.origins),
        outputs=features.relabelled_outputs(setup.outputs, fitted.origins),
        adaptivity=settings,
        missed=features.report(fitted.misses, was_fitted=True),
        unfitted=setup.unfitted or mesh,
    )


def inspect(setup: Setup, comm: Comm) -> Setup:
    """Warn of the jumps and peaks of the data that the mesh misses. Collective."""
    mesh, problem, settings = setup.mesh, setup.problem, setup.adaptivity
    expressions = features.expressions_of(problem, {"random.variance": setup.variance})
    if not (isinstance(mesh, TriangleMesh) and expressions):
        return setup
    degree = element_of(problem).degree if isinstance(problem, Elasticity) else problem.degree
    if isinstance(settings, Refinement):
        degree = settings.max_degree or features.HIGH_DEGREE
    misses = on_root(comm, lambda: features.misses_of(mesh, expressions, degree))
    return replace(setup, missed=features.report(misses, was_fitted=False))


def join(case: Case, comm: Comm, instead: Mesh | None = None) -> Setup:
    """The case on the mesh that it describes, or on one `instead` that has the same groups. Collective."""
    make_mesh, whole, unfitted = mesh_maker(case.mesh, comm, case.adapt.refines), [], []
    conditions = [Selection(f"boundary.{name}", (name,), table.where) for name, table in case.boundaries()]
    measured = edge_selections(case)

    def for_the_others() -> tuple[Mesh, list[Labels], points.Places, tuple[Output, ...], bool]:
        described, selections = instead or make_mesh(), [*conditions, *measured.values()]
        described = axis.on_axis(described) if case.mesh.axisymmetric else described
        is_automatic = case.is_automatic and _is_small(case, described)
        if (first := fit_to_refine(case, described, is_automatic)) is not described:
            unfitted.append(select(case, described, selections)[0])
        mesh, labels = select(case, first, selections)
        edges = dict(zip(measured, labels[len(conditions) :], strict=True))
        mesh, places = points.marked(case, mesh)
        found = outputs_on(case, mesh, edges, places)
        whole.append(mesh)
        if (
            isinstance(mesh, TriangleMesh)
            and comm.size > 1
            and case.adapt.method == "none"
            and not is_automatic
            and not case.random
        ):
            mesh = border(mesh)
        return mesh, labels[: len(conditions)], places, found, is_automatic

    mesh, labels, places, found, is_automatic = on_root(comm, for_the_others)
    mesh = whole.pop() if whole else mesh
    with collectively(comm):
        data = Fields(case.typical_parameters, mesh, case.mesh.axisymmetric)
        build = partial(_problem, case, _boundaries(case, labels), places)
        problem, exact = build(data)
        found = completed(case, mesh, problem, found)
        spread = case.random.spread if case.random else None
        variance = data.material(*spread, NOT_NEGATIVE) if spread else None
        setup = Setup(
            case,
            mesh,
            problem,
            exact,
            found,
            replace(AUTOMATIC, goals=found)
            if is_automatic
            else _adaptivity(case, mesh, problem, exact, found),
            variance,
            _mean(case, data),
            build,
            data,
            unfitted=unfitted.pop() if unfitted else None,
        )
    if case.mesh.is_meshed and case.adapt.refines and mesh.dim == 2:
        warn(
            "only a mesh is given, so its polygon (or its second-order edges) is taken as the geometry; "
            "to converge to a curved boundary, give the .geo file"
        )
    return setup


def _boundaries(case: Case, labels: list[Labels]) -> list[problems.BoundaryEntry]:
    """The conditions, with `all` first so that a named one sets the value where they meet."""
    entries = [
        (is_all(name), problems.BoundaryEntry(f"boundary.{name}", table, part))
        for (name, table), part in zip(case.boundaries(), labels, strict=True)
    ]
    named = [boundary for rest, boundary in entries if not rest]
    taken = frozenset().union(*(boundary.labels for boundary in named))
    others = [replace(boundary, labels=boundary.labels - taken) for rest, boundary in entries if rest]
    if not all(boundary.labels for boundary in others):
        warn("boundary.all is ignored: other entries name all that it selects")
    return [boundary for boundary in others if boundary.labels] + named


def _problem(
    case: Case, boundaries: list[problems.BoundaryEntry], places: points.Places, data: Fields
) -> tuple[Problem, Exact | None]:
    options = {key.lstrip("-"): value for key, value in (case.solver.petsc or {}).items()}
    if case.mesh.axisymmetric:
        boundaries = axis.with_axis(case, data.mesh, boundaries)
    problem: Problem
    if case.diffusion:
        problem, exact = problems.diffusion(case.diffusion, boundaries, data)
    else:
        assert case.elasticity
        # With no geometry behind it, a polygon that turns gently stands for a curve.
        turn = GENTLE_TURN if case.mesh.is_meshed else KINK
        problem, exact = problems.elasticity(case.elasticity, boundaries, data, turn)
    return replace(
        points.with_points(case, problem, places, data), solver=SolverOptions(case.solver.method, options)
    ), exact


def _adaptivity(
    case: Case, mesh: Mesh, problem: Problem, exact: Exact | None, outputs: tuple[Output, ...]
) -> Refinement | Motion | None:
    table = case.adapt
    if table.method == "none":
        return None
    kind = Motion if table.method == "r" else Refinement
    # The table and the settings share their names; what is not given keeps the settings' default.
    keys = set(table.given(*(field.name for field in fields(kind)))) - set(table.ignored())
    settings = kind(**{key: getattr(table, key) for key in keys})
    if isinstance(settings, Motion):
        return settings
    for point in settings.singular_points:
        require_inside(mesh, point, "adapt.singular_points")
    if settings.max_degree and settings.max_degree < (problem.degree or 1):
        raise InputError(
            f"adapt.max_degree: is below the starting degree, {case.physics}.degree = {problem.degree}"
        )
    if table.goal == "outputs":
        if settings.absolute_tolerance and not settings.tolerance:
            settings = replace(settings, tolerance=0.01, is_absolute=True)
        return replace(settings, goals=outputs)
    return replace(settings, steer_by=exact if table.error == "exact" else None)


def _is_small(case: Case, mesh: Mesh) -> bool:
    """By the unknowns of the default element."""
    return (
        3 * len(mesh.points) + 2 * len(mesh.cells) if case.elasticity else len(mesh.points)
    ) <= ESTIMATED_DOFS


def _mean(case: Case, data: Fields) -> Field | None:
    table = case.adapt
    if table.method != "r" or case.random:
        return None
    if case.diffusion and table.mean_conductivity is not None:
        return data.conductivity("adapt.mean_conductivity", table.mean_conductivity)
    if case.elasticity and table.mean_young is not None:
        return data.material("adapt.mean_young", table.mean_young, POSITIVE)
    return None
