"""The data of a case as fields on its mesh, each checked before any work starts."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from meshtailor.case.formula import Formula
from meshtailor.case.values import Data
from meshtailor.errors import InputError
from meshtailor.fields import ZERO, Bools, ByRegion, Checked, Field, Floats, Stack
from meshtailor.meshing.distribute import submesh
from meshtailor.meshing.mapping import cell_map, edge_map
from meshtailor.meshing.mesh import IntervalMesh, Mesh, TriangleMesh
from meshtailor.problem import Labels
from meshtailor.study.functions import as_field
from meshtailor.study.groups import region_labels, title

#: Probes lie inside cells and off their lines of symmetry, since data may be singular on either.
#: Three are close to the vertices, where a smooth coefficient first leaves its range.
_NEAR = 1.1e-5
_TRIANGLE_PROBES = np.array([
    [_NEAR, 0.7 * _NEAR], [1 - 2 * _NEAR, 0.7 * _NEAR], [0.7 * _NEAR, 1 - 2 * _NEAR],
    [0.3119, 0.3571], [0.4613, 0.0719], [0.0677, 0.4751], [0.4483, 0.4877],
])  # fmt: skip
_LINE_PROBES = np.array([_NEAR, *(np.arange(15) + 0.4142) / 15, 1 - _NEAR])
_CELLS_AT_A_TIME = 100_000
#: Relative difference between a tensor and its transpose that counts as rounding.
_SYMMETRY = 1e-10

type Rule = tuple[str, Callable[[Floats], Bools] | None]

FINITE: Rule = ("finite", None)
POSITIVE: Rule = ("positive", lambda a: a > 0)
NOT_NEGATIVE: Rule = ("zero or positive", lambda a: a >= 0)
POISSON: Rule = ("greater than -1 and at most 0.5", lambda nu: (nu > -1) & (nu <= 0.5))
DEFINITE: Rule = (
    "symmetric and positive definite",
    lambda a: (
        (a[0, 0] > 0)
        & (a[0, 0] * a[1, 1] > a[0, 1] * a[1, 0])
        & (np.abs(a[0, 1] - a[1, 0]) <= _SYMMETRY * (a[0, 0] + a[1, 1]))
    ),
)


class Fields:
    """Makes the fields of one case on one mesh."""

    def __init__(self, parameters: Mapping[str, float], mesh: Mesh, is_revolved: bool = False) -> None:
        self.parameters, self.mesh, self.is_revolved = parameters, mesh, is_revolved

    def within(self, regions: Sequence[int]) -> "Fields":
        """For data that only these regions have."""
        assert isinstance(self.mesh, TriangleMesh)
        part = submesh(self.mesh, np.flatnonzero(np.isin(self.mesh.regions, regions)))[0]
        return Fields(self.parameters, part, self.is_revolved)

    def material(self, key: str, value: Data, rule: Rule = FINITE) -> Field:
        """Data over the domain, perhaps given by region."""
        return self.checked(self.unchecked(key, value), key, rule)

    def conductivity(self, key: str, value: Data) -> Field:
        field = self.unchecked(key, value)
        if field.shape and self.mesh.dim == 1:
            raise InputError(f"{key}: must be a scalar on an interval")
        return self.checked(field, key, DEFINITE if field.shape else POSITIVE)

    def unchecked(self, key: str, value: Data) -> Field:
        if not isinstance(value, dict):
            return as_field(value, key, self.parameters, self.mesh)
        fields = {
            item: as_field(item, f"{key}.{name}", self.parameters, self.mesh) for name, item in value.items()
        }
        parts = {label: fields[item] for label, item in self.by_region(key, value).items()}
        if any(part.shape == (2, 2) for part in parts.values()):
            parts = {label: part if part.shape else _isotropic(part) for label, part in parts.items()}
        if len({part.shape for part in parts.values()}) > 1:
            raise InputError(f"{key}: the values of its regions differ in shape")
        return ByRegion(parts)

    def by_region[T](self, key: str, table: Mapping[str, T]) -> dict[int, T]:
        """A table by the names of regions as one by their labels. It must cover the mesh."""
        owners: dict[int, str] = {}
        for name, item in table.items():
            for label in region_labels(self.mesh, name, key):
                if label in owners and table[owners[label]] != item:
                    raise InputError(
                        f"{key}: regions {owners[label]!r} and {name!r} overlap and differ in value"
                    )
                owners[label] = name
        if missing := set(np.unique(self.mesh.regions).tolist()) - set(owners):
            names = [repr(title(group)) for group in self.mesh.region_groups if group.labels & missing]
            raise InputError(
                f"{key}: has no value for {'region ' + names[0] if names else 'the cells in no region'}"
            )
        return {label: table[name] for label, name in owners.items()}

    def checked(self, field: Field, key: str, rule: Rule = FINITE) -> Field:
        """Check a field over the mesh now and, if it varies, wherever a solver evaluates it later."""
        checked = Checked(field, key, *rule)
        probes = _TRIANGLE_PROBES if self.mesh.dim == 2 else _LINE_PROBES[:, None]
        cells = self._one_cell_a_region if field.piecewise_constant else np.arange(len(self.mesh.cells))
        for start in range(0, len(cells), _CELLS_AT_A_TIME):
            some = cells[start : start + _CELLS_AT_A_TIME]
            checked(cell_map(self.mesh, probes, some)[0], self.mesh.regions[some, None])
        return field if field.piecewise_constant else checked

    def on_edges(self, key: str, value: Data, labels: Labels, rule: Rule = FINITE) -> Field:
        """Data on the labelled edges."""
        field, mesh = self.unchecked(key, value), self.mesh
        checked = Checked(field, key, *rule)
        if isinstance(mesh, IntervalMesh):
            checked(mesh.nodes[None, [0 if label == mesh.LEFT else -1 for label in labels]])
        else:
            checked(edge_map(mesh, _LINE_PROBES, np.flatnonzero(np.isin(mesh.edge_labels, list(labels))))[0])
            checked.on_edge = not (_has_branch_cut(field) or _has_slit(mesh, labels))
        return field if field.piecewise_constant else checked

    def at_point(self, key: str, value: Data, at: Sequence[float]) -> tuple[float, ...]:
        """Data at one point, with an entry for each component."""
        return tuple(Checked(self.unchecked(key, value), key)(np.array(at)[:, None]).ravel().tolist())

    @cached_property
    def _one_cell_a_region(self) -> np.ndarray:
        return np.unique(self.mesh.regions, return_index=True)[1]


def _isotropic(scalar: Field) -> Field:
    return Stack([Stack([scalar, ZERO]), Stack([ZERO, scalar])])


def _has_branch_cut(field: Field) -> bool:
    if isinstance(field, Stack):
        return any(map(_has_branch_cut, field.parts))
    return isinstance(field, Formula) and any(
        field.program.steps[at][0] == "atan2" for at in field.program.needed([field.result])
    )


def _has_slit(mesh: TriangleMesh, labels: Labels) -> bool:
    """Whether one of these edges lies on another. Then only its own side tells which value it has."""
    _, which, counts = np.unique(
        mesh.points[mesh.edges].sum(axis=1), axis=0, return_inverse=True, return_counts=True
    )
    return bool((counts[which.ravel()] > 1)[np.isin(mesh.edge_labels, list(labels))].any())
