"""A whole case, and the checks that span its tables."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, PrivateAttr, model_validator

from meshtailor.case.names import listing
from meshtailor.case.outputs import IGNORED_IN_DIFFUSION, OutputTable
from meshtailor.case.parameters import draws
from meshtailor.case.random import RandomTable
from meshtailor.case.sampling import SamplingTable
from meshtailor.case.tables import (
    AdaptTable,
    BoundaryTable,
    DiffusionTable,
    ElasticityTable,
    MeshTable,
    PointTable,
    SolverTable,
)
from meshtailor.case.values import Drawn, Function, KeyedError, Table, drawn_in
from meshtailor.errors import InputError
from meshtailor.fields import Floats

_CONDITIONS = {
    "diffusion": ("value", "flux", "robin"),
    "elasticity": (
        "displacement",
        "displacement_x",
        "displacement_y",
        "displacement_normal",
        "traction",
        "pressure",
        "rigid",
        "force",
    ),
}
_AT_POINTS = {
    "diffusion": ("source",),
    "elasticity": ("force", "displacement", "displacement_x", "displacement_y"),
}
#: The range of the normal numbers for which a case is checked, and its mesh is fitted and moved.
_TYPICAL = (0.1372, 0.0731)
#: [[boundary.NAME]] gives one name several conditions, each with its own `where`.
BoundaryTables = Annotated[
    tuple[BoundaryTable, ...], BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v])
]


class Case(Table):
    """One run, validated. Constants are numbers, and only expressions in x, y or random parameters remain."""

    alternatives = (("diffusion", "elasticity"),)

    parameters: dict[str, float] = {}  # noqa: RUF012  (pydantic copies defaults)
    mesh: MeshTable
    diffusion: DiffusionTable | None = None
    elasticity: ElasticityTable | None = None
    boundary: dict[str, BoundaryTables] = {}  # noqa: RUF012
    points: dict[str, PointTable] = {}  # noqa: RUF012
    adapt: AdaptTable = AdaptTable()
    random: RandomTable | None = None
    sampling: SamplingTable | None = None
    outputs: dict[str, OutputTable] = {}  # noqa: RUF012
    solver: SolverTable = SolverTable()
    #: Those of the parameters that follow a random one.
    _formulas: dict[str, str] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.diffusion is None and self.elasticity is None:
            raise InputError("a case needs a [diffusion] or an [elasticity] table")
        if self.elasticity and self.mesh.dim == 1:
            raise KeyedError("mesh.interval", "elasticity needs a mesh of triangles")
        if self.adapt.refines and self.adapt.error == "exact" and (self.random or not self.has_exact):
            needs = "is not possible with [random]" if self.random else f"needs {self.physics}.exact"
            raise KeyedError("adapt.error", f"'exact' {needs}")
        for point in self.adapt.singular_points or ():
            self._check_point("adapt.singular_points", point)
        if self.mesh.axisymmetric and self.elasticity and self.elasticity.plane == "stress":
            raise KeyedError("elasticity.plane", "'stress' does not fit mesh.axisymmetric; leave it out")
        self._check_boundaries()
        self._check_points()
        self._check_outputs()
        self._check_random()
        return self

    def _check_point(self, key: str, point: tuple[float, ...]) -> None:
        if len(point) != self.mesh.dim:
            raise KeyedError(
                key, f"a point here is {'[x, y]' if self.mesh.dim == 2 else 'x'}, not {list(point)}"
            )

    def _check_boundaries(self) -> None:
        own = _CONDITIONS[self.physics]
        for name, table in self.boundaries():
            for key in sorted(table.model_fields_set - {"where"}):
                if key not in own:
                    raise KeyedError(
                        f"boundary.{name}.{key}", f"is not for {self.physics}, which has {listing(own)}"
                    )
                if getattr(table, key) == "exact" and not self.has_exact:
                    raise KeyedError(f"boundary.{name}.{key}", f"'exact' needs {self.physics}.exact")
            if not table.given(*own):
                raise KeyedError(f"boundary.{name}", f"has no condition; give one of {listing(own)}")

    def _check_points(self) -> None:
        own = _AT_POINTS[self.physics]
        for name, table in self.points.items():
            if foreign := sorted(table.model_fields_set - {"at", *own}):
                raise KeyedError(
                    f"points.{name}.{foreign[0]}", f"is not for {self.physics}, which has {listing(own)}"
                )
            if not table.given(*own):
                raise KeyedError(f"points.{name}", f"has no load or support; give {listing(own)}")
            if table.at:
                self._check_point(f"points.{name}.at", table.at)
            if not table.is_loaded:
                continue
            body = "body_force" if self.elasticity else "source"
            if self.has_exact and not self.gives(f"{self.physics}.{body}"):
                raise KeyedError(
                    f"{self.physics}.{body}", f"must be given, since 'exact' would repeat points.{name}"
                )
            if (
                self.mesh.dim == 2
                and self.adapt.refines
                and self.adapt.tolerance
                and self.adapt.goal == "energy"
            ):
                raise KeyedError(
                    "adapt.tolerance",
                    f"cannot be met in the energy, which the load of points.{name} makes infinite; put it on "
                    'the outputs with goal = "outputs"',
                )

    def _check_outputs(self) -> None:
        for name, output in self.outputs.items():
            if not name.strip() or not name.isprintable():
                raise KeyedError("outputs", f"the name {name!r} is empty or has a control character")
            if self.random and name == "sample":
                raise KeyedError(
                    "outputs.sample", "that name is the first column of samples.csv; choose another"
                )
            if output.needs_at and output.at:
                self._check_point(f"outputs.{name}.at", output.at)
            if output.kind == "stress_intensity" and (
                not self.elasticity or self.elasticity.is_finite_strain
            ):
                raise KeyedError(f"outputs.{name}.kind", "'stress_intensity' is for linear elasticity")
            output.check_component(f"outputs.{name}", self.elasticity is not None, self.mesh.dim)
            if output.component == "moment" and self.mesh.axisymmetric:
                raise KeyedError(
                    f"outputs.{name}.component", "a body of revolution has no 'moment' in its plane"
                )

    def _check_random(self) -> None:
        if self.random is None:
            if self.sampling:
                raise KeyedError("sampling", "there is nothing to sample without a [random] table")
            return
        if self.sampling is None:
            raise KeyedError("random", "needs a [sampling] table with 'samples' or 'tolerance'")
        field = "young" if self.elasticity else "conductivity"
        if self.random.field not in (None, field):
            raise KeyedError("random.field", f"must be {field!r} in {self.physics}")
        self.random.check_dimension(self.mesh.dim)
        used = frozenset().union(*(each.random for _, each in self.drawn()))
        for name in sorted(self.random.parameters.keys() - used):
            raise KeyedError(f"random.parameters.{name}", "no material, load or boundary value uses it")

    def with_formulas(self, formulas: Mapping[str, str]) -> Self:
        """The case in which these parameters follow random ones."""
        other = self.model_copy()
        other._formulas = dict(formulas)
        return other

    @property
    def formulas(self) -> Mapping[str, str]:
        return self._formulas

    @property
    def varying(self) -> frozenset[str]:
        """The parameters that are random, or follow one that is."""
        return frozenset([*self._formulas, *(self.random.parameters if self.random else ())])

    def draws(self, normals: Floats) -> dict[str, Floats]:
        """Their values (batch,) for normal numbers (batch, n), whose first columns serve the random ones."""
        return draws(self.parameters, self._formulas, self.random.parameters if self.random else {}, normals)

    @property
    def typical_parameters(self) -> dict[str, float]:
        """With the random ones a little off their medians, where a load or a difference may vanish."""
        normals = np.linspace(*_TYPICAL, len(self.random.parameters) if self.random else 0)
        return self.parameters | {name: each.item() for name, each in self.draws(normals[None]).items()}

    def drawn(self) -> Iterator[tuple[str, Drawn]]:
        """The expressions that hold them, each with its key."""
        ignored = self.ignored()
        return (
            (key, each) for key, value in _entries(self, "") if key not in ignored for each in drawn_in(value)
        )

    @property
    def physics(self) -> str:
        return "elasticity" if self.elasticity else "diffusion"

    @property
    def has_exact(self) -> bool:
        return getattr(self, self.physics).exact is not None

    def boundaries(self) -> Iterator[tuple[str, BoundaryTable]]:
        return ((name, table) for name, tables in self.boundary.items() for table in tables)

    def gives(self, key: str) -> bool:
        """Whether the user wrote a key, such as "diffusion.degree"."""
        name, _, inner = key.partition(".")
        table = getattr(self, name)
        return table is not None and bool(table.given(inner))

    @property
    def is_automatic(self) -> bool:
        """Whether the case leaves the whole discretisation to the program."""
        chosen = self.mesh.given("size", "cells") or getattr(self, self.physics).model_fields_set & {
            "degree",
            "element",
        }
        return not (chosen or self.random or self.mesh.is_meshed or "adapt" in self.model_fields_set)

    def with_mesh(self, cells: int | tuple[int, ...] | None = None, size: float | None = None) -> Self:
        """The same case on a structured mesh with these cells, or on a Gmsh mesh of this size."""
        update = {"cells": (cells,) if isinstance(cells, int) else cells, "size": size}
        return self.model_copy(update={"mesh": self.mesh.model_copy(update=update)})

    def ignored(self) -> dict[str, str]:
        tables = [(name, table) for name, table in self if isinstance(table, Table)]
        tables += [(f"boundary.{name}", table) for name, table in self.boundaries()]
        tables += [(f"outputs.{name}", table) for name, table in self.outputs.items()]
        found = {f"{name}.{key}": why for name, table in tables for key, why in table.ignored().items()}
        means = {"mean_conductivity": self.diffusion, "mean_young": self.elasticity}
        for key in self.adapt.given(*means):
            if self.random or not means[key]:
                found.setdefault(f"adapt.{key}", "[random]" if self.random else f"[{self.physics}]")
        if self.random and self.mesh.dim == 1 and self.random.given("angle"):
            found["random.angle"] = "mesh.interval"
        for name, output in self.outputs.items():
            for key in () if self.random else output.given("above", "below", "probability_tolerance"):
                found.setdefault(f"outputs.{name}.{key}", "no [random]")
            if self.sampling and not self.sampling.has_tolerance and output.given("probability_tolerance"):
                found.setdefault(f"outputs.{name}.probability_tolerance", "no sampling.tolerance")
            if self.diffusion and output.component in IGNORED_IN_DIFFUSION:
                found.setdefault(f"outputs.{name}.component", "[diffusion]")
        return found

    def resolved(self) -> dict[str, Any]:
        """The case as plain tables that give the same run again.

        A default is left out where writing it would take a choice away from the program.
        """
        tables = plain_tables(self)
        for name, entries in tables.get("boundary", {}).items():
            tables["boundary"][name] = entries[0] if len(entries) == 1 else entries
        defaults = {
            "diffusion": ("conductivity",),
            "elasticity": ("plane", "material"),
            "random": ("distribution", "covariance"),
            "sampling": ("method", "seed"),
        }
        if self.random and not self.random.has_field:
            del defaults["random"]
        if self._formulas:
            tables["parameters"] |= self._formulas
        for name in defaults.keys() & tables.keys():
            for key in defaults[name]:
                tables[name].setdefault(key, getattr(getattr(self, name), key))
        return tables


def _entries(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    """The values in a table and in the tables within it, under their dotted keys."""
    parts = (
        list(value.values() if isinstance(value, dict) else value) if isinstance(value, dict | tuple) else []
    )
    if isinstance(value, Table):
        for name, item in value:
            yield from _entries(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, dict) and key in ("boundary", "points"):
        for name, item in value.items():
            yield from _entries(item, f"{key}.{name}")
    elif any(isinstance(part, Table) for part in parts):
        for part in parts:
            yield from _entries(part, key)
    else:
        yield key, value


def plain_tables(value: Any) -> Any:
    """Tables as TOML can hold them, with a word in place of each Python object."""
    if isinstance(value, Table):
        value = {key: item for key, item in value if key in value.model_fields_set}
    if isinstance(value, Mapping):
        return {str(key): plain_tables(item) for key, item in value.items() if item is not None}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain_tables(item) for item in value]
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, Drawn):
        return value.text
    return Function.TEXT if isinstance(value, Function) or callable(value) else f"<a {type(value).__name__}>"
