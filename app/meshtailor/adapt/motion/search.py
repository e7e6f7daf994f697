"""The `auto` indicator: a few steps down the error model of a predicted solution."""

import numpy as np

from meshtailor.adapt.motion.descent import descend
from meshtailor.adapt.motion.elasticity import MeshElasticity
from meshtailor.adapt.motion.guard import Guard
from meshtailor.adapt.motion.materials import Material, Materials
from meshtailor.adapt.motion.model import ErrorModel
from meshtailor.adapt.motion.predictor import Predictor
from meshtailor.adapt.motion.recovery import Recovery
from meshtailor.fields import Field, Floats
from meshtailor.meshing.mapping import cell_map
from meshtailor.solution import Sites

#: Steps for one material. Many more would fit the mesh to the faults of the recovered derivatives.
_STEPS = 8
#: Samples start from this share of the mean problem's motion. They take fewer steps, at degree 1 and
#: above it, and then one more that is not evaluated.
_SHARED, _SAMPLE_STEPS = 0.7, (1, 3)
#: The length of the first step, for an error of 1 and a mover whose energy is the mean squared strain.
_RATE = 0.1
#: The root-mean-square strain of the first step, at most.
_FIRST_STRAIN = 0.2


class Search:
    """`material` is that of the mean problem. `batched` says that many samples will follow. Collective."""

    def __init__(
        self,
        guard: Guard,
        mover: MeshElasticity,
        predictor: Predictor,
        degree: int,
        material: Field,
        batched: bool,
    ) -> None:
        self._guard, self._mover, self._predictor, self._batched = guard, mover, predictor, batched
        self._sample_steps = _SAMPLE_STEPS[degree > 1]
        sliding, mesh = guard.sliding, guard.sliding.outlined
        self._centroids = Sites(cell_map(mesh, np.full((1, 2), 1 / 3))[0][..., 0], mesh.regions)
        isotropic = np.multiply.outer(np.eye(2), np.ones(len(mesh.cells)))
        anisotropy = material(self._centroids.x, mesh.regions) if material.shape else isotropic
        self.model = ErrorModel(sliding, Recovery(mesh, degree), anisotropy)
        self._start = np.zeros((1, sliding.size))
        if batched:
            self._start = guard.scale_back(_SHARED * self._descend(Material(material), _STEPS)[0])[0]

    def motions(self, materials: Materials) -> Floats:
        """(batch, size)"""
        if not self._batched:
            return self._descend(materials, _STEPS)[0]
        q, step = self._descend(materials, self._sample_steps)
        return q + step * self._guard.allows(q + step)[:, None]

    def _descend(self, materials: Materials, steps: int) -> tuple[Floats, Floats]:
        values = materials.at(self._centroids)
        stiffness = values if values.ndim == 2 else np.trace(values, axis1=1, axis2=2)
        objective = self.model.objective(self._predictor(materials), stiffness)
        start = np.repeat(self._start, len(values), axis=0)
        return descend(objective, self._mover.solve, start, steps, _FIRST_STRAIN, _RATE)
