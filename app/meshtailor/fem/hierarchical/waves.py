"""Whether a space resolves the waves that a negative reaction allows.

Where it does not, the solution and the enriched one can agree and both be wrong: neither has the wave, or
both have the eigenvalue of a resonance on the wrong side.
"""

import numpy as np

from meshtailor.fem.hierarchical.assembly import Assembly
from meshtailor.fem.hierarchical.estimate import indicators
from meshtailor.fem.hierarchical.space import ENRICHMENT
from meshtailor.fem.system import System
from meshtailor.fields import Floats

#: The most radians of a wave along a cell, for each degree of the enriched space. Degree p sees up to 2p.
MOST_PHASE = 1.2
#: The two spaces' responses at the nearest resonance may differ by this share.
MOST_DETUNING = 0.3
#: Steps of inverse iteration towards that resonance.
ITERATIONS = 3


def unresolved_waves(assembly: Assembly, own: System, enriched: System) -> Floats | None:
    """None if they are resolved, or else where they are not, with a norm of 1. Collective."""
    space = assembly.space.enriched
    excess = np.where(assembly.phases > MOST_PHASE, assembly.phases * np.sqrt(space.mesh.areas), 0.0)
    if not excess.any():
        load, degree = (
            np.random.default_rng(0).normal(size=space.size),
            int(assembly.space.degrees.max()) + ENRICHMENT,
        )
        for _ in range(ITERATIONS):
            modes = space.modes(enriched.solve(load).state, space.cells, degree)
            load = space.summed(space.scatter(modes * space.mesh.areas[space.cells, None], space.cells))
            load /= np.abs(load).max() or 1.0
        found = indicators(assembly, own.solve(load).state, enriched.solve(load).state, data=False)
        if np.linalg.norm(found.enrichment_norms) <= MOST_DETUNING * found.norm:
            return None
        # Most of the difference is the resonant mode itself. What the cells cannot hold of it is the cause.
        beyond = np.arange(1, found.spectra.shape[1] + 1) > assembly.space.degrees[:, None]
        excess = np.sqrt((found.spectra * beyond).sum(axis=1))
    return excess / np.linalg.norm(excess)
