"""The bias of the mesh in a run with a given number of samples, from a few of them on a finer one."""

from dataclasses import dataclass, replace

import numpy as np

from meshtailor.adapt.settings import Motion
from meshtailor.errors import MeshtailorError, unwarned, warn
from meshtailor.fields import Floats
from meshtailor.problem import Elasticity
from meshtailor.stochastic.limits import with_shifts
from meshtailor.stochastic.plan import mean_ratios, signed_means
from meshtailor.stochastic.statistics import SamplerResult
from meshtailor.stochastic.store import Records, SampleStore
from meshtailor.stochastic.streams import Stream
from meshtailor.stochastic.tail import MeanDifference
from meshtailor.study.sampling.discretisation import Discretisation
from meshtailor.study.sampling.first_mesh import FirstMesh
from meshtailor.study.sampling.guide import Guide
from meshtailor.study.sampling.methods import SamplingMethod, model_of
from meshtailor.study.sampling.refining import refined
from meshtailor.study.sampling.resolution import Resolution
from meshtailor.study.setup import ESTIMATED_DOFS, fit

#: The finer solves: as many within these counts as take these modelled seconds, or this share of the run's.
FEWEST, MOST, SECONDS, SHARE = 2, 8, 2.0, 0.25
#: The share of the bias that halved cells keep: at second order; where the finer mesh stays at rest and the
#: run's gains by motion; and at first order.
SECOND_ORDER, AT_REST, FIRST_ORDER = 0.25, 0.4, 0.5
#: The mesh is halved again until it resolves the material, up to so many unknowns.
RESOLVING_DOFS = 50_000


@dataclass(frozen=True)
class MeshBias:
    #: By output, and then the shift at each limit: the size of the bias, and its standard error.
    size: Floats
    noise: Floats
    solves: int


def mesh_bias(method: SamplingMethod, result: SamplerResult) -> MeshBias | None:
    """None where it is not wanted, or cannot be had. Its solves stay out of the checkpoint. Collective."""
    model, asked = model_of(result.terms[-1].fine), method.setup.case.adapt.estimate
    if method.table.only is not None or not (model.solver.dofs <= ESTIMATED_DOFS if asked is None else asked):
        return None
    store = SampleStore(method.store.team, Records(model.outputs))
    try:
        finer, kept = _finer(method, model.discretisation)
        pair = [model, method.models.get(finer, model.modes)]
        seconds = max(SECONDS, SHARE * model.cost * result.terms[-1].count)
        count = int(np.clip(seconds / pair[1].cost, FEWEST, MOST))
        outputs = store.draw([(Stream(each, method.probes), count) for each in pair])
        coarse, fine = with_shifts(outputs, method.limits, outputs[1])
        gap = MeanDifference.of(fine - coarse)
    except MeshtailorError as error:
        warn(f"the bias of the mesh could not be estimated, because on a finer one {error}")
        return None
    # A few points misjudge a mean far more than the ratio of two.
    scale = mean_ratios(signed_means(coarse), result.estimate) / (1 - kept)
    return MeshBias(scale * np.abs(gap.mean), scale * gap.standard_error, 2 * count)


def _finer(method: SamplingMethod, own: Discretisation) -> tuple[Discretisation, float]:
    """A better discretisation, and the share of the bias that it is taken to keep."""
    setup, inputs, kept = method.setup, method.models.inputs, SECOND_ORDER
    assert setup.case.random
    if setup.missed:
        with unwarned():
            fitted = fit(setup, method.store.team.comm)
        own = Discretisation.of(fitted).with_degree(own.degree)
    if isinstance(own.adaptivity, Motion) and not inputs.is_two_phase:
        own, kept = replace(own, adaptivity=None), AT_REST
    if setup.case.random.is_rough or (inputs.is_two_phase and not own.adaptivity):
        kept = FIRST_ORDER
    if isinstance(own.problem, Elasticity) and own.problem.element == "displacement" and own.degree == 1:
        own = own.with_degree(2)  # linear cells lock alike on every mesh
    finer, resolution = refined(own), Resolution(setup, inputs)
    while finer.mesh is not own.mesh and 2**own.mesh.dim * finer.size <= RESOLVING_DOFS:
        if not resolution.field_hides(finer.mesh, finer.degree):
            break
        finer = refined(finer)
    guide = Guide(FirstMesh(setup, resolution, method.store.team.comm), method.unbounded)
    return guide.followed(finer), kept
