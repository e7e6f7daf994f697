"""What linear elasticity and rubber share: their loads, their norm, and where the pressure may jump."""

from functools import partial
from typing import Any

import numpy as np
from ufl import as_ufl, as_vector, dot, grad, inner, max_value, min_value, sqrt, sym

from meshtailor.equations.elements import Element
from meshtailor.equations.enclosures import find_enclosures
from meshtailor.equations.revolution import Hoop
from meshtailor.fem.basis import quadrature_rule
from meshtailor.fem.equation import NORMAL, Data, EdgeTerm
from meshtailor.fem.lowering import Expr
from meshtailor.fem.points import Positions
from meshtailor.fields import ZERO, Bools, Checked, Constant, Field, Floats
from meshtailor.meshing.jumps import jump_edges
from meshtailor.meshing.mapping import cell_map
from meshtailor.meshing.mesh import CENTROID, TriangleMesh
from meshtailor.meshing.topology import edge_sides, topology
from meshtailor.problem import Elasticity

_NO_TENSOR = Constant(np.zeros((2, 2)))
#: It gives Mohr's radius a derivative where the two stresses in the plane are equal.
_SMOOTHING = 1e-300


def solid(
    problem: Elasticity,
    element: Element,
    data: Data,
    hoop: Hoop,
    u: Expr,
    v: Expr,
    load: Expr = 0,
    area_vector: Expr = NORMAL,
) -> dict[str, Any]:
    """The entries of an `Equation` that the material law has no part in.

    The law's own `load` gains ∫f·v + ∫S:∇v − ∮(Sn)·v and the tractions. A pressure pushes on `area_vector`.
    """
    f = data.symbol("body force", problem.body_force)
    S = data.symbol("source stress", problem.source_stress or _NO_TENSOR)
    edges = [EdgeTerm(None, load=-dot(dot(S, NORMAL), v))]
    for i, traction in enumerate(problem.neumann):
        edges.append(EdgeTerm(traction.labels, load=dot(data.symbol(f"traction {i}", traction.load), v)))
    for i, push in enumerate(problem.pressure_loads):
        edges.append(
            EdgeTerm(push.labels, load=-data.symbol(f"push {i}", push.pressure) * dot(area_vector, v))
        )
    encloses = problem.plane == "strain" and element.is_mixed
    return {
        "data": data,
        "load": load + dot(f, v) + inner(S, grad(v)),
        "edges": tuple(edges),
        "dirichlet": problem.dirichlet,
        "rollers": problem.rollers,
        "plates": problem.plates,
        "point_supports": problem.point_supports,
        "point_loads": problem.point_loads,
        "fields": ("pressure", "von_mises", "stress"),
        "degree": element.degree,
        "solver": problem.solver,
        "norm": inner(grad(u), grad(v)) + hoop.strain(u) * hoop.strain(v),
        "materials": ((problem.shear_modulus, 2), (problem.shear_modulus * problem.poisson_ratio, 2)),
        "least_rule": 4,  # a bubble's gradient is quadratic
        "details": {"element": element.name},
        "cuts": partial(pressure_cuts, problem=problem) if element.is_mixed else None,
        "parts": partial(find_enclosures, problem=problem, incompressible=partial(_incompressible, problem))
        if encloses
        else None,
    }


def energy_norm(hoop: Hoop, mu: Expr, u: Expr, v: Expr, p: Expr, q: Expr) -> Expr:
    """Of the strain, so that it does not see a rotation, and of the pressure."""
    return 2 * mu * (inner(sym(grad(u)), sym(grad(v))) + hoop.strain(u) * hoop.strain(v)) + p * q / (2 * mu)


def stresses(plane: Expr, across: Expr) -> dict[str, Expr]:
    """By name, from the Cauchy stress in the plane and σzz. The tensor is in VTK's order."""
    xx, yy, zz, xy = plane[0, 0], plane[1, 1], as_ufl(across), plane[0, 1]
    centre, radius = (xx + yy) / 2, sqrt((xx - yy) ** 2 / 4 + xy**2 + _SMOOTHING)
    return {
        "von_mises": sqrt(((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * xy**2),
        "stress": as_vector([xx, yy, zz, xy, 0, 0]),
        "stress_xx": xx,
        "stress_yy": yy,
        "stress_zz": zz,
        "stress_xy": xy,
        "principal_max": max_value(centre + radius, zz),
        "principal_min": min_value(centre - radius, zz),
        "mean_stress": (xx + yy + zz) / 3,
    }


def moduli(problem: Elasticity) -> tuple[Field, Field]:
    """μ and ν, checked wherever they are evaluated."""
    return (
        Checked(problem.shear_modulus, "elasticity: the shear modulus", "positive", lambda mu: mu > 0),
        Checked(
            problem.poisson_ratio,
            "elasticity: Poisson's ratio",
            "above -1 and at most 0.5",
            lambda nu: (nu > -1) & (nu <= 0.5),
        ),
    )


def lame_ratios(mesh: TriangleMesh, problem: Elasticity) -> Floats:
    """λ/μ of the plane problem at some points of each cell. It is infinite at ν = 0.5 in plane strain."""
    is_constant = problem.shear_modulus.piecewise_constant and problem.poisson_ratio.piecewise_constant
    at = Positions(
        cell_map(mesh, CENTROID if is_constant else quadrature_rule(6)[0])[0], mesh.regions[:, None]
    )
    _, nu = map(at.read, moduli(problem))
    with np.errstate(divide="ignore"):
        return 2 * nu / (1 - (2 * nu if problem.plane == "strain" else nu))


def pressure_cuts(mesh: TriangleMesh, problem: Elasticity) -> Bools | None:
    """For every edge of `topology(mesh)`, whether the pressure may jump across it.

    It may between regions, on curves that are held or loaded, and where an expression jumps.
    """
    mu, nu, theta = problem.shear_modulus, problem.poisson_ratio, problem.thermal_strain or ZERO
    if edge_sides(mesh).outer.all() and all(field.piecewise_constant for field in (mu, nu, theta)):
        return None
    links = topology(mesh)
    conditions: tuple[Any, ...] = (
        *problem.dirichlet,
        *problem.neumann,
        *problem.pressure_loads,
        *problem.plates,
    )
    cuts = np.not_equal(*mesh.regions[links.edge_cells.T])
    cuts[
        links.labelled[np.isin(mesh.edge_labels, [label for each in conditions for label in each.labels])]
    ] = True
    return cuts | jump_edges(mesh, mu) | jump_edges(mesh, nu, floor=0.1) | jump_edges(mesh, theta, None)


def _incompressible(problem: Elasticity, mesh: TriangleMesh) -> Bools:
    return np.isinf(lame_ratios(mesh, problem)).all(axis=1)
