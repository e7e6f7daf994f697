"""Numbers, expressions and Python functions as fields."""

from collections.abc import Mapping

import numpy as np

from meshtailor.case.expression import Scope, parse
from meshtailor.case.values import Drawn, Function, Tensor
from meshtailor.errors import InputError
from meshtailor.fields import Constant, Field, Floats, FromCallable, Stack
from meshtailor.meshing.mesh import Mesh

#: Points in the trial call that finds a function's shape: a count that no component axis has.
_TRIAL_POINTS = 7


def as_field(value: Tensor, key: str, parameters: Mapping[str, float], mesh: Mesh) -> Field:
    if isinstance(value, str | Drawn):
        return parse(value if isinstance(value, str) else value.text, Scope(parameters))
    if isinstance(value, Function):
        return _from_function(value, key, mesh)
    if isinstance(value, tuple):
        return Stack([as_field(item, key, parameters, mesh) for item in value])
    return Constant(value)


def _from_function(function: Function, key: str, mesh: Mesh) -> Field:
    """As in DOLFINx, the function gets points of shape (3, n), and a tensor may come as four rows."""

    def values(x: Floats) -> Floats:
        result = function.call(np.pad(x, ((0, 3 - len(x)), (0, 0))))
        return np.asarray(_spread(result, x.shape[1]), dtype=float)

    centres = mesh.points[mesh.cells[np.arange(_TRIAL_POINTS) % len(mesh.cells)]].mean(axis=1)
    found = values(centres.T).shape
    shape = (2, 2) if found[:-1] == (4,) else found[:-1]
    if shape not in function.shapes or found[-1] != _TRIAL_POINTS:
        wanted = " or ".join(str((*shape, "n")).replace("'", "") for shape in function.shapes)
        raise InputError(
            f"{key}: for n = {_TRIAL_POINTS} points the function gave the shape {found}, not {wanted}"
        )
    return FromCallable(values, shape, float(np.ptp(mesh.points, axis=0).max()))


def _spread(result: object, count: int) -> object:
    """A function's result with each constant component, as in (0, x[0]), given at every point."""
    if isinstance(result, list | tuple):
        return [_spread(part, count) for part in result]
    return np.full(count, result) if np.ndim(result) == 0 else result  # type: ignore[arg-type]
