"""All that a sampler sees of a problem: normal numbers in, outputs out."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fields import Floats, Ints
from meshtailor.solution import SampleBatch
from meshtailor.stochastic.moments import Moments, merged
from meshtailor.stochastic.points import PointSequence

#: The end of the name of a stream whose solutions are averaged.
WITH_FIELDS = "; with fields"


class Model(Protocol):
    """One discretisation of a random problem. `name` tells it from every other of the same case."""

    name: str
    modes: int
    outputs: int
    batch_size: int
    #: Seconds a sample, as modelled from counts, so that choices made by it can be repeated.
    cost: float

    def solve(self, normals: Floats, fields: bool) -> SampleBatch:
        """Solve for (batch, modes) normal numbers. Collective over the ranks that share a sample."""


@dataclass(frozen=True)
class SolvedSamples:
    """Finished samples of one stream. A failed one has NaN outputs and is left out of the moments."""

    indices: Ints
    outputs: Floats
    moments: Moments | None = None
    #: The reason, by sample index.
    failures: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Stream:
    """A model at a sequence of points. With `fields` the solutions are averaged too, by any `weights`."""

    model: Model
    points: PointSequence
    fields: bool = False
    weights: Floats | None = None

    @property
    def name(self) -> str:
        return f"{self.model.name}; {self.points.name}" + WITH_FIELDS * self.fields

    def solve(self, indices: Ints) -> SolvedSamples:
        """Solve these samples, batch by batch."""
        size = self.model.batch_size
        return _joined(self._batch(indices[start : start + size]) for start in range(0, len(indices), size))

    def _batch(self, indices: Ints) -> SolvedSamples:
        try:
            batch = self.model.solve(self.points.normals(indices, self.model.modes), self.fields)
        except SolveError as error:
            if len(indices) > 1:  # find out which of them it was
                return _joined(map(self._batch, indices[:, None]))
            return SolvedSamples(
                indices, np.full((1, self.model.outputs), np.nan), None, {int(indices[0]): str(error)}
            )
        good = np.isfinite(batch.outputs).all(axis=1)
        good[list(batch.failures)] = False
        failures = {
            int(indices[at]): batch.failures.get(at, "an output is not finite")
            for at in np.flatnonzero(~good).tolist()
        }
        moments = None
        if self.fields and batch.fields is not None and good.any():
            weights = np.ones(len(indices)) if self.weights is None else self.weights[indices]
            moments = Moments.of(batch.fields[good] if failures else batch.fields, weights[good])
        return SolvedSamples(indices, np.where(good[:, None], batch.outputs, np.nan), moments, failures)


def _joined(parts: Iterable[SolvedSamples]) -> SolvedSamples:
    failures: dict[int, str] = {}
    indices, outputs, moments = [], [], None
    for part in parts:
        indices.append(part.indices)
        outputs.append(part.outputs)
        moments = merged(moments, part.moments)
        failures |= part.failures
    return SolvedSamples(np.concatenate(indices), np.concatenate(outputs), moments, failures)
