"""The models on which an earlier release sampled to a tolerance, found again from its checkpoint's names."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, takewhile

import numpy as np

from meshtailor.adapt.settings import Motion
from meshtailor.errors import warn
from meshtailor.stochastic.streams import WITH_FIELDS, Model
from meshtailor.study.sampling.discretisation import Discretisation
from meshtailor.study.sampling.first_mesh import FEWEST_ACROSS, MOST_ACROSS
from meshtailor.study.sampling.hierarchy import CaseHierarchy
from meshtailor.study.sampling.models import Models
from meshtailor.study.sampling.refining import follows_the_load
from meshtailor.study.setup import Setup

_STREAM = re.compile(
    r"(?P<discretisation>.*), (?P<modes>\d+) modes keeping the log-mean; "
    rf"(?:sparse grid of (?P<points>\d+) points|.*, family (?P<level>\d+)){WITH_FIELDS}"
)


@dataclass(frozen=True)
class Inherited:
    #: From coarse to fine.
    models: Sequence[Model] = ()
    #: The points of its sparse grid, if it used one.
    grid_points: int = 0


class _EarlierHierarchy(CaseHierarchy):
    """It started from a given mesh as it was, or from square cells, however short the correlation length."""

    @cached_property
    def replaces_mesh(self) -> bool:
        return False

    def _followed(self) -> Setup:
        return self.start

    @cached_property
    def start(self) -> Setup:
        sides = self.meshes.sides
        size = np.clip(self.resolution.lengths.min(), sides.max() / MOST_ACROSS, sides.max() / FEWEST_ACROSS)
        while self.mesh_is_free and size >= sides.max() / MOST_ACROSS:
            cells = tuple(math.ceil(side / size - 1e-9) for side in sides)
            setup = self.meshes.remeshed(**{"size": size} if self.case.mesh.polygon else {"cells": cells})
            if setup and follows_the_load(setup, self.setup):
                return setup
            size /= 2
        return self.setup

    def candidates(self) -> Iterator[Discretisation]:
        yield from self.coarse()
        for index in takewhile(lambda at: at < 2 or self.stage(at).dofs <= self.max_dofs, count()):
            yield (each := self.discretisation(index))
            yield replace(each, adaptivity=Motion())


def inherited(streams: Sequence[str], setup: Setup, models: Models) -> Inherited:
    """The levels that were sampled last, among streams in the order of their first samples. Collective."""
    found = [match for name in streams if (match := _STREAM.fullmatch(name))]
    if not (first := next((match for match in reversed(found) if match["level"] in (None, "0")), None)):
        return Inherited()
    names = [first["discretisation"]]
    while not first["points"]:  # a level has a stream of the model below it, and one of its own
        level = [
            m["discretisation"]
            for m in found
            if (m["level"], m["modes"]) == (str(len(names)), first["modes"])
        ]
        if not (finer := [name for name in level if name not in names]):
            break
        names.append(finer[-1])
    by_name = {}
    for each in _EarlierHierarchy(setup, models).candidates():
        by_name[each.name] = each
        if all(name in by_name for name in names):
            return Inherited(
                [models.get(by_name[name], int(first["modes"])) for name in names], int(first["points"] or 0)
            )
    warn(
        "the meshes of the earlier run could not be made again; the checkpoint keeps its samples, "
        "but the results come from new ones"
    )
    return Inherited()
