"""A sample's motion as a linear function of its leading normal numbers: q = q₀ + Wξ.

It is fitted to the searched motions of a fixed design of samples, so it depends on the field and the mesh
alone, and not on the seed, the number of samples or the ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard

from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.fields import Floats
from meshtailor.meshing.topology import topology
from meshtailor.solution import Factors, FactorSource

#: The order of the design. It has twice as many samples, and fits one mode less than this.
_ORDER = 16
#: Other samples, on which the response must explain this share of the searched strain. On the fields of
#: scripts/benchmarks/motion.py, 0.87 keeps 95 % of the gain, while 0.6 to 0.7 keeps 25 to 70 %.
_TRIALS, _LEAST_SHARE = 8, 0.8


@dataclass(frozen=True, eq=False)
class LinearResponse:
    mean: Floats  # q₀
    slopes: Floats  # Wᵀ: (modes, size)

    def __call__(self, normals: Floats) -> Floats:
        """One product for each sample, so that rounding does not depend on the batch."""
        motions = (normals[:, None, : len(self.slopes)] @ self.slopes)[:, 0]
        motions += self.mean
        return motions


def fitted_response(
    field: FactorSource, sliding: Sliding, search: Callable[[Factors], Floats]
) -> LinearResponse | None:
    """None if it falls short, as where the best motion is the same for a field and for its negative.

    `search` gives the motions (batch, size), with NaN for a sample that fails.
    """
    random, modes = np.random.default_rng(0), min(field.modes, _ORDER - 1)
    normals = random.standard_normal((_ORDER, field.modes))
    normals[:, :modes] = design = hadamard(_ORDER)[:, 1 : modes + 1]
    # Opposite samples keep the even part of the motion out of the slopes.
    plus, minus = (search(field.factors(sign * normals)) for sign in (1, -1))
    response = LinearResponse((plus + minus).mean(axis=0) / 2, design.T @ (plus - minus) / (2 * _ORDER))
    trials = field.factors(random.standard_normal((_TRIALS, field.modes)))
    searched = search(trials)
    missed, whole = (_strain(sliding, q) for q in (searched - response(trials.normals), searched))
    return response if missed <= (1 - _LEAST_SHARE) * whole else None


def _strain(sliding: Sliding, q: Floats) -> float:
    """The sum of the squared strains and turns of all edges. Near the best motion, the gain is like it."""
    points, edges = sliding.mesh.points, topology(sliding.mesh).edges
    moves = (sliding.basis @ q.T).reshape(len(points), -1)
    changes, sides = (
        np.square(each[edges[:, 1]] - each[edges[:, 0]]).sum(axis=1) for each in (moves, points)
    )
    return float((changes / sides).sum())
