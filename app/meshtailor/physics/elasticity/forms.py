"""The weak forms in UFL, and their matrices cell by cell.

A form depends on the degree and the material law alone. The five linear triangles share one: those
without bubbles leave out its last rows, and the test basis is changed afterwards. The compiled
kernels are called directly, as static condensation needs the cell matrices before assembly.
"""

from functools import cache
from typing import Any

import basix.ufl
import numpy as np
import ufl

from meshtailor.fields import Floats
from meshtailor.physics.elasticity.material import isochoric_energy
from meshtailor.physics.forms import compile_kernel


def rule_degree(degree: int) -> int:
    """The degree of the quadrature rule at whose points the forms take the material."""
    return max(2 * degree, 4)


def linear_form(u: Any, p: Any, v: Any, q: Any, material: Any) -> Any:
    """The integrand of the mixed problem, with the constants of `material.constants`."""
    mu, shift, compliance = material
    strain, div = ufl.sym(ufl.grad(u)), ufl.div(u)
    momentum = 2 * mu * ufl.inner(strain, ufl.grad(v)) + (p - shift * div) * ufl.div(v)
    return momentum + (div - compliance * p) * q


def rubber_form(u: Any, p: Any, v: Any, q: Any, material: Any, plane: str) -> Any:
    """The integrand of the residual for a Mooney–Rivlin material, with p = bulk (J − 1).

    In plane stress the thickness gives J = 1 + p / bulk, and the second equation is σzz = 0.
    """
    c10, c01, compliance = material
    F = ufl.variable(ufl.Identity(2) + ufl.grad(u))
    area = ufl.det(F)
    if plane == "strain":
        energy = isochoric_energy(c10, c01, ufl.inner(F, F), area, area) + p * area
        constraint = area - 1 - compliance * p
    else:
        volume = ufl.variable(1 + compliance * p)
        energy = isochoric_energy(c10, c01, ufl.inner(F, F), area, volume)
        constraint = -(ufl.diff(energy, volume) + p) / (c10 + c01)
    return ufl.inner(ufl.diff(energy, F), ufl.grad(v)) + constraint * q


def linear_matrices(degree: int, coordinates: Floats, material: Floats) -> Floats:
    """Cell matrices (c, n, n), from nodes (c, k, 2) and the material (c, q, 3)."""
    return _linear_kernel(degree)(coordinates, material)


def rubber_terms(
    degree: int, plane: str, coordinates: Floats, material: Floats, state: Floats
) -> tuple[Floats, Floats]:
    """Cell tangents (c, n, n) and internal forces (c, n), at the cells' unknowns `state` (c, ≤ n)."""
    tangent, residual = _rubber_kernels(degree, plane)
    no_bubble = np.zeros((len(state), residual.shape[0] - state.shape[1]))
    return tangent(coordinates, state, no_bubble, material), residual(coordinates, state, no_bubble, material)


class _Kernel:
    """A compiled cell integral. Its coefficients are given in the order in which they were made."""

    def __init__(self, form: Any) -> None:
        self.shape = tuple(argument.ufl_element().dim for argument in form.arguments())
        compiled, module = compile_kernel(form)
        signature = f"void(*)({', '.join(7 * ['uintptr_t'])})"
        self._call = module.ffi.cast(signature, compiled.form_integrals[0].tabulate_tensor_float64)

    def __call__(self, coordinates: Floats, *coefficients: Floats) -> Floats:
        count = len(coordinates)
        result = np.zeros((count, *self.shape))
        if not count:
            return result
        packed = np.hstack([values.reshape(count, -1) for values in coefficients])
        padded = np.zeros((*coordinates.shape[:2], 3))
        padded[..., :2] = coordinates
        arrays = (result, np.ascontiguousarray(packed), padded)
        rows = (range(a.ctypes.data, a.ctypes.data + a.nbytes, a.nbytes // count) for a in arrays)
        for tensor, values, nodes in zip(*rows, strict=True):
            self._call(tensor, values, 0, nodes, 0, 0, 0)
        return result


@cache
def _linear_kernel(degree: int) -> _Kernel:
    space, material_space = _spaces(degree)
    trial, test = _fields(ufl.TrialFunction(space)), _fields(ufl.TestFunction(space))
    return _Kernel(linear_form(*trial, *test, ufl.Coefficient(material_space)) * _dx(degree))


@cache
def _rubber_kernels(degree: int, plane: str) -> tuple[_Kernel, _Kernel]:
    space, material_space = _spaces(degree)
    state, material = ufl.Coefficient(space), ufl.Coefficient(material_space)
    residual = rubber_form(*_fields(state), *_fields(ufl.TestFunction(space)), material, plane) * _dx(degree)
    return _Kernel(ufl.derivative(residual, state)), _Kernel(residual)


def _dx(degree: int) -> Any:
    return ufl.dx(degree=rule_degree(degree))


def _spaces(degree: int) -> tuple[Any, Any]:
    vector = basix.ufl.element("Lagrange", "triangle", degree, shape=(2,))
    parts = [vector, basix.ufl.element("Lagrange", "triangle", max(degree - 1, 1))]
    if degree == 1:
        parts.append(basix.ufl.element("Bubble", "triangle", 3, shape=(2,)))
    domain = ufl.Mesh(vector)
    material = basix.ufl.quadrature_element("triangle", (3,), degree=rule_degree(degree))
    return ufl.FunctionSpace(domain, basix.ufl.mixed_element(parts)), ufl.FunctionSpace(domain, material)


def _fields(function: Any) -> tuple[Any, Any]:
    """The displacement, bubble included, and the pressure."""
    u, p, *bubbles = ufl.split(function)
    return sum(bubbles, u), p
