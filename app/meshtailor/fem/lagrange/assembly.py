"""An equation's integrals by FFCx's kernels and DOLFINx's assembler.

With one unknown and a linear form, DOLFINx assembles. Otherwise its kernels are called for each cell, since
static condensation needs the cells' matrices. Data go in as values at the quadrature points. Terms on edges
are few, and come from the same UFL through arrays, since DOLFINx has no coefficients at an edge's points.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import basix.ufl
import dolfinx
import numpy as np
import ufl

from meshtailor.errors import SolveError
from meshtailor.fem.basis import quadrature_rule
from meshtailor.fem.condensation import Block, Operator, eliminate
from meshtailor.fem.edges import add_edge_matrices, edge_matrices, edge_vector
from meshtailor.fem.equation import Equation, Unknown
from meshtailor.fem.evaluation import (
    Evaluator,
    OperatorKind,
    form_rule,
    load_rule,
    operator_kind,
)
from meshtailor.fem.jit import compile_form
from meshtailor.fem.lagrange.space import LagrangeSpace, kernel_order, ufl_element
from meshtailor.fem.lowering import Expr, Role, symbols_in
from meshtailor.fem.newton import for_stability
from meshtailor.fem.points import Points
from meshtailor.fem.space import add_at
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import format_point
from meshtailor.parallel import collectively
from meshtailor.stopwatch import compiling


class _Kernel(NamedTuple):
    compiled: Any
    #: Its coefficients in order: each datum's name, or None for the state, and its number of points.
    coefficients: list[tuple[str | None, int]]
    rule: int

    def packed(self, evaluator: Evaluator, local_state: Floats | None) -> Floats:
        """The coefficients (cells, n) in the evaluator's cells, as the kernel wants them."""
        count, columns = len(evaluator.at.regions), []
        for name, points in self.coefficients:
            values = local_state if name is None else np.moveaxis(evaluator.datum(name), 0, -1)
            assert values is not None
            columns.append(
                (
                    values if name is None else np.broadcast_to(values, (count, points, values.shape[-1]))
                ).reshape(count, -1)
            )
        return np.hstack([np.zeros((count, 0)), *columns])

    def tensors(self, space: LagrangeSpace, cells: Ints, packed: Floats) -> Floats:
        """For each cell, in the order of the `CellBasis`."""
        order, form = kernel_order(space.unknowns, space.degree), self.compiled.ufcx_form
        result = np.zeros((len(cells), *[len(order)] * form.rank))
        nodes = np.zeros((len(cells), space.geometry.cell_nodes.shape[1], 3))
        nodes[..., :2] = space.nodes.T[space.geometry.cell_nodes[cells]]
        call = self.compiled.module.ffi.cast(
            f"void(*)({', '.join(7 * ['uintptr_t'])})", form.form_integrals[0].tabulate_tensor_float64
        )
        arrays = result, np.ascontiguousarray(packed) if packed.size else nodes, nodes
        rows = (range(a.ctypes.data, a.ctypes.data + a.nbytes, a.nbytes // len(cells)) for a in arrays)
        for tensor, values, coordinates in zip(*rows, strict=True):
            call(tensor, values, 0, coordinates, 0, 0, 0)
        if (np.diff(order) < 0).any():
            result = result[:, order] if form.rank == 1 else result[:, order[:, None], order]
        return result


def assemble_load(space: LagrangeSpace, equation: Equation) -> Floats:
    """∫load(v) over the cells. Collective."""
    if not equation.linear(equation.load).entries:
        return np.zeros(space.size)
    return space.summed(
        _vector(space, equation, _kernel(space, equation, equation.load, 1, load_rule(equation)))
    )


def assemble_forces(space: LagrangeSpace, equation: Equation, state: Floats) -> Floats:
    """∫form(u; v), with the forms on edges. Collective."""
    inner = _vector(
        space, equation, _kernel(space, equation, equation.form, 1, form_rule(equation, space)), state
    )
    return space.summed(inner) + edge_vector(space, equation, "form", state)


def assemble_operator(
    space: LagrangeSpace, equation: Equation, state: Floats | None = None, load_factor: float = 1.0
) -> Operator:
    """The tangent at a state, with the cells' matrices not yet condensed. Collective."""
    kernel = _kernel(space, equation, equation.form, 2, form_rule(equation, space))
    kinds = [OperatorKind.ISOTROPIC_SPD if equation.is_linear else OperatorKind.GENERAL]
    stiffness = np.ones(len(space.degrees))

    def packed(cells: Ints) -> Floats:
        evaluator = _evaluator(space, equation, cells, kernel.rule)
        if equation.is_linear:
            kinds.append(operator_kind(equation, evaluator(equation.bilinear(equation.form))))
        if space.is_multiplier.any():
            stiffness[cells] = np.atleast_2d(evaluator.scalar(equation.typical_stiffness)).mean(axis=-1)
        return kernel.packed(evaluator, _local(space, state, cells))

    blocks, sparse = [], None
    with collectively(space.comm):
        edges = list(edge_matrices(space, equation, state, load_factor))
        if _by_dolfinx(equation):
            coefficients = _joined([packed(cells) for cells in space.chunks(space.cells, 6)])
        else:
            for cells in space.chunks(space.cells, len(space.basis(space.degree).components) ** 2 // 20):
                blocks.append(Block(*space.dofs(cells), kernel.tensors(space, cells, packed(cells))))
                add_edge_matrices(blocks[-1].matrices, cells, edges)
    if _by_dolfinx(equation):
        matrix = dolfinx.fem.assemble_matrix(_form(space, kernel), coeffs=coefficients)
        count = space.unknowns[0].size
        for at, matrices, _ in edges:
            for dofs, values in zip(space.dofs(at)[0][:, ::count] // count, matrices, strict=True):
                matrix.add(values.ravel(), dofs, dofs, count)
        sparse = matrix.to_scipy(ghosted=True).tocsr()
        sparse.resize((space.size, space.size))
    kind = max(space.comm.allgather(max(kinds + [kind for *_, kind in edges])))
    return Operator(space, kind, blocks, sparse, stiffness, condensed=False)


def condensed(space: LagrangeSpace, operator: Operator) -> Operator:
    """With the unknowns inside each cell eliminated, if it has the cells' matrices. Collective."""
    if operator.sparse is not None:
        return operator
    kept, blocks = space.basis(space.degree).skeleton, []
    symmetric = operator.kind < OperatorKind.GENERAL and all(u.weight == 1 for u in space.unknowns)
    with collectively(space.comm):
        while operator.blocks:  # one at a time, so that both are never held whole
            block = operator.blocks.pop(0)
            if kept < block.numbers.shape[1]:
                reduced, way_back = eliminate(block.matrices, kept, symmetric)
                block = Block(block.numbers, block.signs, reduced, (way_back,))
            blocks.append(block)
    return Operator(space, operator.kind, blocks, None, operator.stiffness)


@dataclass(frozen=True)
class LagrangeLinearisation:
    """A `Linearisation`, with the `load` in the cells."""

    space: LagrangeSpace
    equation: Equation
    load: Floats

    def residual(self, state: Floats, load_factor: float) -> Floats:
        load = self.load + edge_vector(self.space, self.equation, "load", state)
        return assemble_forces(self.space, self.equation.at_load(load_factor), state) - load_factor * load

    def tangent(self, state: Floats, load_factor: float, stability: bool = False) -> Operator:
        space, equation = self.space, self.equation.at_load(load_factor)
        equation = (equation.twin or equation) if stability else equation
        operator = assemble_operator(space, equation, state, load_factor)
        for block in operator.blocks if stability else ():
            for_stability(block.matrices, space.is_multiplier[space.basis(space.degree).components], equation)
        return condensed(space, operator)


def _by_dolfinx(equation: Equation) -> bool:
    return len(equation.unknowns) == 1 and equation.is_linear


def _vector(space: LagrangeSpace, equation: Equation, kernel: _Kernel, state: Floats | None = None) -> Floats:
    total, parts = np.zeros(space.size), []
    with collectively(space.comm):
        for cells in space.chunks(space.cells, 6):
            parts.append(
                kernel.packed(_evaluator(space, equation, cells, kernel.rule), _local(space, state, cells))
            )
            if not _by_dolfinx(equation):
                total += add_at(space.dofs(cells)[0], kernel.tensors(space, cells, parts.pop()), space.size)
    if not _by_dolfinx(equation):
        return total
    return dolfinx.fem.assemble_vector(_form(space, kernel), coeffs=_joined(parts)).array.copy()


def _evaluator(space: LagrangeSpace, equation: Equation, cells: Ints, rule: int) -> Evaluator:
    """At the rule's points. DOLFINx would take |det J| of an inverted cell in silence."""
    points = Points.of_rule(space, cells, rule)
    upright = space.geometry.upright(cells) if space.geometry.degree > 1 else points.weights[:, 0] > 0
    if not upright.all():
        where = format_point(points.x[:, upright.argmin()].mean(axis=1))
        raise SolveError(
            f"the cell at {where} is inverted or folded by its curved side: use smaller cells there"
        )
    return Evaluator(equation, points)


def _local(space: LagrangeSpace, state: Floats | None, cells: Ints) -> Floats | None:
    """The cells' coefficients in FFCx's order."""
    return (
        None
        if state is None
        else state[space.dofs(cells)[0][:, np.argsort(kernel_order(space.unknowns, space.degree))]]
    )


def _joined(parts: list[Floats]) -> dict[Any, Floats]:
    return {(dolfinx.fem.IntegralType.cell, 0): np.concatenate(parts) if parts else np.zeros((0, 0))}


def _form(space: LagrangeSpace, kernel: _Kernel) -> Any:
    """A DOLFINx form. Its coefficients come packed, so one function may stand in for them all."""
    (function_space,), form = space.function_spaces, kernel.compiled.ufl_form
    stand_ins = dict.fromkeys(form.coefficients(), dolfinx.fem.Function(function_space))
    spaces = [function_space] * len(form.arguments())
    return dolfinx.fem.create_form(kernel.compiled, spaces, space.distributed()[0].domain, {}, stand_ins, {})


def _kernel(space: LagrangeSpace, equation: Equation, integrand: Expr, rank: int, rule: int) -> _Kernel:
    def is_uniform(name: str) -> bool:
        datum = equation.data.get(name)
        sampled = datum and datum.power and equation.factor
        return bool(datum and (datum.averaged or (datum.field.piecewise_constant and not sampled)))

    uniform = frozenset(filter(is_uniform, equation.lower(integrand).data))
    elements = space.unknowns, space.degree, space.geometry.degree
    with compiling():
        form, names = _ufl_form(integrand, rank, equation.is_linear, *elements, rule, uniform)
    compiled, points = compile_form(form, space.comm), len(quadrature_rule(rule)[1])
    # A form with this signature was compiled first, and its coefficients come in the same order.
    positions = compiled.ufcx_form.original_coefficient_positions
    used = [names[form.coefficients()[positions[i]]] for i in range(compiled.ufcx_form.num_coefficients)]
    return _Kernel(compiled, [(name, 1 if name in uniform else points) for name in used], rule)


@lru_cache(maxsize=64)
def _ufl_form(
    integrand: Expr,
    rank: int,
    is_linear: bool,
    unknowns: tuple[Unknown, ...],
    degree: int,
    geometry_degree: int,
    rule: int,
    uniform: frozenset[str],
) -> tuple[Any, dict[Any, str | None]]:
    """The integrand with arguments and coefficients in place of its symbols, and the coefficients' names."""
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", geometry_degree, shape=(2,)))
    elements = [ufl_element(unknown, degree) for unknown in unknowns]
    space = ufl.FunctionSpace(domain, basix.ufl.mixed_element(elements) if len(elements) > 1 else elements[0])
    state = ufl.TrialFunction(space) if is_linear and rank == 2 else ufl.Coefficient(space)
    names: dict[Any, str | None] = {state: None}
    meanings: dict[Expr, Expr] = {}
    for which, function in enumerate((state, ufl.TestFunction(space))):
        parts = ufl.split(function) if len(elements) > 1 else [function]
        meanings |= {unknown.symbols[which]: part for unknown, part in zip(unknowns, parts, strict=True)}
    for name, datum in symbols_in(integrand, Role.DATA).items():
        if name in uniform:
            element = basix.ufl.element("DG", "triangle", 0, shape=datum.ufl_shape or None)
        else:
            element = basix.ufl.quadrature_element("triangle", datum.ufl_shape, degree=rule)
        meanings[datum] = ufl.Coefficient(ufl.FunctionSpace(domain, element))
        names[meanings[datum]] = name
    form = ufl.replace(integrand, meanings) * ufl.dx(domain, degree=rule)
    return (ufl.derivative(form, state) if rank == 2 and not is_linear else form), names
