"""The bias of each of a series of ever finer discretisations, from their outputs at common points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meshtailor.fields import Floats
from meshtailor.stochastic.tail import MeanDifference
from meshtailor.stochastic.target import error_ratio

#: Bounds on the ratio of successive differences. The lower, which is h² for a halved mesh, holds once two
#: ratios have been measured. The upper keeps the geometric series finite.
FASTEST, SLOWEST = 0.25, 0.95


@dataclass(frozen=True)
class Stage:
    """How a discretisation follows from the one before."""

    #: Differences are only compared between steps of one kind.
    step: str
    #: The share of the error that such steps are taken to leave, until that is measured.
    contraction: float
    dofs: int
    #: Whether it lies on the mesh that the user gave.
    given: bool = False
    #: Why it may be used only to measure the others.
    excluded: str | None = None
    #: The least share of the error that such steps can leave, whatever is measured.
    fastest: float = FASTEST


def biases(outputs: Sequence[Floats], stages: Sequence[Stage], hidden: Floats, sigmas: float = 1) -> Floats:
    """Each stage's bias (stages, outputs): its gap to the last, and a geometric series for the last's own.

    `hidden` is what each may be wrong by with no gap to show it. The series is only as good as the last two.
    """
    steps = [MeanDifference.of(outputs[at] - outputs[at - 1]).size(sigmas) for at in range(1, len(outputs))]
    kinds = [stage.step for stage in stages]
    alike = [at for at in (-1, -2) if len(steps) > -at and kinds[at] == kinds[at - 1] == kinds[-1]]
    ratios = [error_ratio(steps[at], steps[at - 1]) for at in alike]
    least = stages[-1].fastest if len(ratios) == 2 and stages[-1].step != "degree" else stages[-1].contraction
    ratio = np.clip(np.max([np.zeros_like(steps[-1]), *ratios], axis=0), least, SLOWEST)
    rest = steps[-1] * ratio / (1 - ratio) + hidden[-2:].max(axis=0)
    gaps = np.array([MeanDifference.of(outputs[-1] - values).size(sigmas) for values in outputs])
    return np.maximum(gaps + rest, hidden)
