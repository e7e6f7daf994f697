"""The tables of a case file, each with the checks that need no other table."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from meshtailor.case.names import listing, lookup
from meshtailor.case.values import (
    Condition,
    Data,
    Fraction,
    Integer,
    KeyedError,
    Material,
    Name,
    Number,
    Point,
    Positive,
    ScalarData,
    Table,
    VectorData,
    data,
    is_zero,
    several,
    within,
)
from meshtailor.errors import InputError
from meshtailor.problem import ElementName

#: Above this, the Lagrange basis on triangles loses more digits than a degree gains.
MAX_DEGREE = 20
MAX_INTERVAL_DEGREE = 32
MAX_DOFS = 200_000_000
MAX_STEPS = 10_000

Degree = Annotated[Integer, within(1, MAX_DEGREE)]
Count = Annotated[Integer, within(1)]
Corner = Annotated[tuple[Number, ...], several(2, what="a corner [x, y]")]
Names = Annotated[tuple[Name, ...], BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v])]


class MeshTable(Table):
    alternatives = (("file", "rectangle", "polygon", "interval", "dolfinx"), ("size", "cells"))

    file: Annotated[str, BeforeValidator(str)] | None = None
    rectangle: Annotated[tuple[Number, ...], several(4, what="[x0, y0, x1, y1]")] | None = None
    polygon: Annotated[tuple[Corner, ...], several(what="a list of corners [[x, y], ...]")] | None = None
    interval: Annotated[tuple[Number, ...], several(2, what="[a, b]")] | None = None
    sides: Names | None = None
    size: Positive | None = None
    cells: Annotated[tuple[Count, ...], several(1, 2, what="[nx, ny], or n on an interval")] | None = None
    diagonal: Literal["right", "left", "crossed"] = "right"
    axisymmetric: bool = False
    # From Python only: a DOLFINx mesh and its MeshTags.
    dolfinx: Any = None
    cell_tags: Any = None
    facet_tags: Any = None

    @model_validator(mode="after")
    def _is_a_domain(self) -> Self:
        if not self.given(*self.alternatives[0]):
            raise InputError(f"give one of {listing(self.alternatives[0][:-1])}")
        for key, kind in (("dolfinx", "geometry"), ("cell_tags", "indices"), ("facet_tags", "indices")):
            if self.given(key) and not hasattr(getattr(self, key), kind):
                raise KeyedError(key, "is for DOLFINx objects, given from Python")
        if self.rectangle and not (
            self.rectangle[0] < self.rectangle[2] and self.rectangle[1] < self.rectangle[3]
        ):
            raise KeyedError(
                "rectangle", f"needs x0 < x1 and y0 < y1 in [x0, y0, x1, y1], not {list(self.rectangle)}"
            )
        if self.interval and not self.interval[0] < self.interval[1]:
            raise KeyedError("interval", f"needs a < b in [a, b], not {list(self.interval)}")
        if self.polygon is not None:
            if len(self.polygon) < 3:
                raise KeyedError("polygon", f"needs at least 3 corners, not {len(self.polygon)}")
            if self.sides is not None and len(self.sides) != len(self.polygon):
                raise KeyedError("sides", f"has {len(self.sides)} names for {len(self.polygon)} sides")
        if self.cells and (self.file or self.dolfinx or (self.polygon and len(self.polygon) != 4)):
            raise KeyedError(
                "cells", "is for a rectangle, a polygon with four corners or an interval; use 'size'"
            )
        if self.cells and self.interval and len(self.cells) != 1:
            raise KeyedError("cells", "must be one number on an interval")
        if self.axisymmetric and self.dim == 1:
            raise KeyedError(
                "axisymmetric", "needs a section of triangles, such as a rectangle [r0, 0, r1, 1]"
            )
        return self

    @property
    def dim(self) -> int:
        return self.dolfinx.topology.dim if self.dolfinx else 1 if self.interval else 2

    @property
    def is_geo(self) -> bool:
        return self.file is not None and self.file.lower().endswith(".geo")

    @property
    def is_meshed(self) -> bool:
        """Whether cells are given, with no geometry behind them."""
        return self.dolfinx is not None or (self.file is not None and not self.is_geo)

    def ignored(self) -> dict[str, str]:
        return {
            **self._unless(self.polygon is not None, "no polygon", "sides"),
            **self._unless(bool(self.cells) and self.dim == 2, "no structured triangles", "diagonal"),
            **self._unless(not self.is_meshed, "a domain that is already meshed", "size"),
            **self._unless(self.dolfinx is not None, "no 'dolfinx' mesh", "cell_tags", "facet_tags"),
        }


class DiffusionTable(Table):
    conductivity: Annotated[Data, data((), (2, 2), by_region=True)] = 1.0
    velocity: Annotated[Data, data((2,), (), (1,), by_region=True)] | None = None
    reaction: Material | None = None
    source: Material | None = None
    degree: Degree = 1
    exact: Material | None = None


#: The constants of each material.
MATERIAL_KEYS = {
    "linear": ("young", "poisson", "lame_lambda", "lame_mu"),
    "mooney-rivlin": ("c10", "c01", "bulk"),
}


def _materials(value: Any) -> str | dict[str, str]:
    def one(name: Any) -> str:
        if (found := lookup(str(name), MATERIAL_KEYS)) is None:
            raise InputError(f"{name!r} is not one of {listing(MATERIAL_KEYS)}")
        return found

    if isinstance(value, Mapping) and not value:
        raise InputError("the table of regions is empty")
    return (
        {str(region): one(name) for region, name in value.items()}
        if isinstance(value, Mapping)
        else one(value)
    )


class ElasticityTable(Table):
    young: Material | None = None
    poisson: Material | None = None
    lame_lambda: Material | None = None
    lame_mu: Material | None = None
    plane: Literal["strain", "stress"] = "strain"
    body_force: Annotated[Data, data((2,), by_region=True)] | None = None
    exact: Annotated[Data, data((2,), by_region=True)] | None = None
    exact_pressure: Material | None = None
    element: ElementName | None = None
    degree: Degree | None = None
    material: Annotated[str | dict[str, str], BeforeValidator(_materials)] = "linear"
    c10: Material | None = None
    c01: Material = 0.0
    bulk: Material | None = None
    thermal_expansion: Material | None = None
    temperature_change: Material | None = None
    load_steps: Annotated[Integer, within(1, MAX_STEPS)] = 1

    @model_validator(mode="after")
    def _has_constants(self) -> Self:
        constants = self.given("young", "poisson", "lame_lambda", "lame_mu")
        if self.temperature_change is not None and self.thermal_expansion is None:
            raise KeyedError("thermal_expansion", "is needed for a temperature_change")
        if self.is_finite_strain:
            if self.c10 is None:
                raise KeyedError("c10", "is needed for material = 'mooney-rivlin'")
            if self.exact is not None and self.body_force is None:
                raise KeyedError(
                    "body_force", "must be given with 'exact' at finite strain; it is not derived"
                )
        if "linear" in self.materials and constants not in (["young", "poisson"], ["lame_lambda", "lame_mu"]):
            found = f", not {listing(constants)}" if constants else ""
            raise InputError(f"give 'young' and 'poisson', or 'lame_lambda' and 'lame_mu'{found}")
        return self

    @property
    def materials(self) -> set[str]:
        return set(self.material.values()) if isinstance(self.material, dict) else {self.material}

    @property
    def is_finite_strain(self) -> bool:
        return "mooney-rivlin" in self.materials

    def ignored(self) -> dict[str, str]:
        material = f"material = {min(self.materials)!r}"
        return {
            **self._unless("linear" in self.materials, material, *MATERIAL_KEYS["linear"]),
            **self._unless(self.is_finite_strain, material, *MATERIAL_KEYS["mooney-rivlin"], "load_steps"),
            **self._unless(self.temperature_change is not None, "no temperature_change", "thermal_expansion"),
            **self._unless(self.exact is not None, "no 'exact'", "exact_pressure"),
        }


class RobinTable(Table):
    coefficient: ScalarData
    ambient: ScalarData = 0.0


class BoundaryTable(Table):
    alternatives = (
        ("value", "flux", "robin"),
        ("displacement", "displacement_x", "displacement_normal"),
        ("displacement", "displacement_y", "displacement_normal"),
    )

    where: Condition | None = None
    value: Annotated[Data, data((), exact=True)] | None = None
    flux: Annotated[Data, data(())] | None = None
    robin: RobinTable | None = None
    displacement: Annotated[Data, data((2,), exact=True)] | None = None
    displacement_x: Annotated[Data, data((), exact=True)] | None = None
    displacement_y: Annotated[Data, data((), exact=True)] | None = None
    traction: VectorData | None = None
    pressure: ScalarData | None = None
    displacement_normal: ScalarData | None = None
    rigid: bool = False
    force: VectorData | None = None

    @model_validator(mode="after")
    def _moves_as_one(self) -> Self:
        if self.force is not None and not self.rigid:
            raise KeyedError("force", "needs rigid = true; a side that may bend takes a traction")
        if self.rigid and self.displacement_normal is not None:
            raise KeyedError("displacement_normal", "is not for a rigid boundary; give displacement_x or _y")
        _check_force(self)
        return self

    def ignored(self) -> dict[str, str]:
        held = self.displacement is not None or len(self.given("displacement_x", "displacement_y")) == 2
        return self._unless(not held, "the displacement given", "traction", "pressure")


class PointTable(Table):
    alternatives = (("displacement", "displacement_x"), ("displacement", "displacement_y"))

    at: Point | None = None
    source: ScalarData | None = None
    force: VectorData | None = None
    displacement: VectorData | None = None
    displacement_x: ScalarData | None = None
    displacement_y: ScalarData | None = None

    @model_validator(mode="after")
    def _is_free_to_carry(self) -> Self:
        _check_force(self)
        return self

    @property
    def is_loaded(self) -> bool:
        return not (is_zero(self.force or 0.0) and is_zero(self.source or 0.0))


def _check_force(table: BoundaryTable | PointTable) -> None:
    for axis, force in zip("xy", table.force if isinstance(table.force, tuple) else (), strict=False):
        if force and (held := table.given("displacement", f"displacement_{axis}")):
            raise KeyedError("force", f"must be 0 in {axis}, where {held[0]!r} is given")


#: The keys that each method of adaptivity reads.
_REFINING = ("tolerance", "steps", "max_dofs", "error", "goal", "absolute_tolerance")
_ADAPT_KEYS = {
    "none": (),
    "r": ("indicator", "max_stretch", "mean_conductivity", "mean_young"),
    "h": (*_REFINING, "singular_points"),
    "p": (*_REFINING, "max_degree"),
    "hp": (*_REFINING, "max_degree", "singular_points"),
    "hp-design": (*_REFINING, "max_degree", "singular_points"),
    "hp-feedback": (
        *_REFINING,
        "max_degree",
        "gamma",
        "theta",
        "uniform_degree",
        "lower_degrees",
        "indicator",
    ),
}


class AdaptTable(Table):
    method: Literal["none", "r", "h", "p", "hp", "hp-design", "hp-feedback"] = "none"
    tolerance: Fraction | None = None
    goal: Literal["energy", "outputs"] = "energy"
    absolute_tolerance: Positive | None = None
    estimate: bool | None = None
    steps: Annotated[Integer, within(0, MAX_STEPS)] | None = None
    max_dofs: Annotated[Integer, within(1, MAX_DOFS)] | None = None
    max_degree: Annotated[Integer, within(1, MAX_INTERVAL_DEGREE)] | None = None
    singular_points: Annotated[tuple[Point, ...], several(what="a list of points")] | None = None
    error: Literal["estimated", "exact"] = "estimated"
    indicator: Literal["auto", "paper", "mean", "reference", "optimize"] = "auto"
    max_stretch: Annotated[Number, within(1, 100)] | None = None
    mean_conductivity: Annotated[Data, data((), (2, 2), by_region=True)] | None = None
    mean_young: Material | None = None
    gamma: Annotated[Number, within(0)] | None = None
    theta: Annotated[Number, within(0, 1)] | None = None
    uniform_degree: bool = False
    lower_degrees: bool = False

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if self.refines and self.goal == "outputs" and self.error == "exact":
            raise KeyedError(
                "error", "'exact' steers by the true error in the norm, so it needs goal = 'energy'"
            )
        if self.refines and not (
            self.given("tolerance", "steps") or (self.absolute_tolerance and self.goal == "outputs")
        ):
            raise InputError(f"method = {self.method!r} needs 'tolerance' or 'steps'")
        if self.method == "hp-feedback" and self.indicator not in ("auto", "paper"):
            raise KeyedError("indicator", f"is 'auto' or 'paper' for hp-feedback, not {self.indicator!r}")
        return self

    @property
    def refines(self) -> bool:
        return self.method not in ("none", "r")

    def ignored(self) -> dict[str, str]:
        used = {"method", "estimate", *_ADAPT_KEYS[self.method]}
        if (self.method, self.indicator) == ("r", "optimize"):
            used.add("steps")
        unused = dict.fromkeys(sorted(self.model_fields_set - used), f"method = {self.method!r}")
        return self._unless(self.goal == "outputs", "goal = 'energy'", "absolute_tolerance") | unused


def _option(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


class SolverTable(Table):
    method: Literal["auto", "direct", "iterative"] = "auto"
    petsc: dict[str, Annotated[str, BeforeValidator(_option)]] | None = None
