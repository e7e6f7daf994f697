"""`meshtailor check`: every check that needs no solve, and the facts of the mesh."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles.solvers import set_up
from meshtailor.case.load import Sweep
from meshtailor.equations.problems import equation_of
from meshtailor.errors import InputError
from meshtailor.fem.lagrange.solve import LagrangeSolver
from meshtailor.meshing.describe import describe
from meshtailor.meshing.files.read import describe_file
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm, on_root
from meshtailor.study.meshes import file_mesh
from meshtailor.study.notes import taking_notes
from meshtailor.study.setup import Setup, prepare, read_case
from meshtailor.study.sweep import check_sweep


def check_file(path: Path, overrides: Mapping[str, Any], comm: Comm) -> list[str]:
    """Lines that describe a valid case or mesh. Collective."""
    if path.suffix.lower() != ".toml":
        if overrides:
            raise InputError(f"--set is for a case file, and {path} is taken for a mesh")
        return [f"{path}: a valid mesh", *_lines(on_root(comm, lambda: _file_facts(path)))]
    with taking_notes(comm):
        case = read_case(path, overrides, comm)
        if isinstance(case, Sweep):
            check_sweep(case, comm, _check_physics)
            first = prepare(case.cases[0], comm)
            return [
                f"{path}: a valid sweep of {len(case.cases)} runs; the first has",
                *_lines(on_root(comm, lambda: describe(first.mesh))),
            ]
        setup = prepare(case, comm)
        _check_physics(setup, comm)
        return [
            f"{path}: a valid case of {case.physics}",
            *_lines(on_root(comm, lambda: describe(setup.mesh))),
        ]


def _check_physics(setup: Setup, comm: Comm) -> None:
    """What the solvers check as they start."""
    mesh, problem = setup.mesh, setup.problem
    if setup.case.random:
        from meshtailor.study.sampling.models import random_inputs

        field = random_inputs(setup).field
        if (
            field
            and setup.case.sampling
            and not setup.case.sampling.has_tolerance
            and not setup.case.adapt.refines
        ):
            field.check_resolution(mesh, problem.degree or 1)
    if not isinstance(mesh, TriangleMesh):
        return
    if isinstance(setup.adaptivity, Refinement):
        set_up(mesh, problem, setup.adaptivity, comm)
    elif (equation := equation_of(mesh, problem, comm)).conserved is not None:
        LagrangeSolver(mesh, equation, comm)  # which checks that the given values keep what must be kept


def _file_facts(path: Path) -> dict[str, Any]:
    return describe(file_mesh(path)) if path.suffix.lower() == ".geo" else describe_file(path)


def _lines(facts: Mapping[str, Any]) -> Iterator[str]:
    yield f"cells: {facts['cells']}"
    yield f"vertices: {facts['vertices']}"
    yield "bounds: " + " to ".join(
        f"({', '.join(f'{x:.12g}' for x in corner)})" for corner in facts["bounds"]
    )
    if facts["dim"] == 1:
        yield f"length: {facts['length']:.12g}"
        yield "boundaries: left, right"
        return
    for key in ("area", "boundary_length"):
        straight = f" (with straight sides {facts[f'straight_{key}']:.12g})" if facts["curved"] else ""
        yield f"{key.replace('_', ' ')}: {facts[key]:.12g}{straight}"
    yield f"boundary edges: {facts['boundary_edges']}, with {facts['untagged_boundary_edges']} in no group"
    yield f"holes: {facts['holes']}" + f", in {facts['parts']} separate parts" * (facts["parts"] > 1)
    yield f"smallest angle: {facts['min_angle_degrees']:.2f} degrees"
    for key, remedy in (("clockwise_cells", "turned"), ("unused_nodes", "dropped")):
        if facts.get(key):
            yield f"{key.replace('_', ' ')}: {facts[key]}, {remedy} on reading"
    yield "boundaries:" + " none named; select by position with 'all' and 'where'" * (not facts["curves"])
    for curve in facts["curves"]:
        inside = f", {curve['interior_edges']} of the edges interior" * bool(curve["interior_edges"])
        yield f"  {_title(curve)}: {curve['edges']} edges, length {curve['length']:.12g}{inside}"
    yield "regions:" + " none named" * (not facts["regions"])
    for region in facts["regions"]:
        yield f"  {_title(region)}: {region['cells']} cells, area {region['area']:.12g}"
    if facts.get("points"):
        yield f"named points, which no key uses: {', '.join(map(_title, facts['points']))}"


def _title(group: Mapping[str, Any]) -> str:
    return f"{group['name']!r} (tag {group['tag']})" if group["name"] else f"tag {group['tag']}"
