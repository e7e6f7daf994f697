"""The error of a solution, from its distance to the solution in the enriched space.

For a plain operator the error is local, and a few sweeps of relaxation come close enough to the
enriched solution. Otherwise it takes a second global solve.
"""

from dataclasses import dataclass

import numpy as np

from meshtailor.fields import Floats
from meshtailor.hp.triangles.assembly import Assembly
from meshtailor.hp.triangles.basis import mode_degrees
from meshtailor.hp.triangles.edges import owners
from meshtailor.hp.triangles.equation import Character
from meshtailor.hp.triangles.projection import EPSILON
from meshtailor.hp.triangles.space import ENRICHMENT
from meshtailor.parallel import collectively

SWEEPS = 6
#: Rounding leaves an error of about this many times ε p |u| in a cell of degree p.
ROUNDINGS = 10
#: The error from the load that quadrature misses on a singular line, over the sum of what its last
#: level found in each cell, and over the root of the sum of their squares.
DRIFTS_LEFT, DRIFT_SCATTER = 8.0, 2.5


@dataclass(frozen=True)
class Indicators:
    """What the enriched solution tells about each cell. Errors are absolute, and the same on every rank."""

    #: The norm of the difference between the two solutions.
    gains: Floats
    #: The error from data that even the enriched space cannot feel.
    unseen: Floats
    #: The error from the quadrature of loads and coefficients.
    doubts: Floats
    #: The error from the load that quadrature misses on a singular line. It scatters from mesh to mesh.
    missed: Floats
    #: (cells, highest enriched degree): the squared norm that each degree adds to the enriched solution.
    spectra: Floats
    #: (cells, 3): the squared gradient at the corners of the enriched solution's highest degrees.
    corner_densities: Floats
    #: The typical conductivity or shear modulus of each cell.
    stiffness: Floats
    #: The norm of the enriched solution with what it cannot feel, and the error that rounding leaves.
    norm: float
    noise: float
    #: Global solves made for the estimate.
    solves: int


def indicators(assembly: Assembly, skeleton: Floats, modes: list[Floats]) -> Indicators:
    """For the solution with this `skeleton`, and these `modes` on each batch. Collective."""
    space, boundary = assembly.space, assembly.boundary
    is_local = assembly.character == Character.PLAIN
    if is_local:
        start = np.where(boundary.held, boundary.values, skeleton)
        better = assembly.system(assembly.enriched).relax(start, ~boundary.held, SWEEPS)
    else:
        better = assembly.solve(assembly.enriched, np.ones(space.size, dtype=bool))
    parts = []
    with collectively(assembly.comm):
        for part, own in zip(assembly.enriched, modes, strict=True):
            batch, enriched = part.batch, part.modes(better)
            spectrum = batch.spectrum(enriched)
            squares = spectrum.sum(axis=1) if batch.uniform else batch.integrals(batch.norm, enriched).clip(0)
            sizes = np.linalg.norm(enriched[: assembly.equation.components], axis=(0, 2))
            facts = [
                batch.integrals(batch.norm, enriched - own).clip(0),
                squares,
                batch.material_errors(assembly.simplices, enriched, np.sqrt(squares)),
                sizes * batch.scales.gauge * batch.degree,
            ]
            corners = batch.corner_densities(enriched * (mode_degrees(batch.enriched) > batch.degree))
            parts.append(np.vstack([facts, corners.T, spectrum.T]))
    table = assembly.by_cell(parts, 7 + int(space.degrees.max()) + ENRICHMENT)
    gains, squares, materials, sizes = table[:4]
    for block, rows in zip(boundary.springs, boundary.spring_rows, strict=True):
        for total, vector in ((gains, block.gather(better - skeleton)), (squares, block.gather(better))):
            energies = np.einsum("ni,nij,nj->n", vector, block.matrices, vector)
            np.add.at(total, owners(assembly.mesh, rows), energies.clip(0))
    unseen = assembly.unseen**2 + boundary.unseen
    return Indicators(
        gains=np.sqrt(gains),
        unseen=np.sqrt(unseen),
        doubts=np.hypot(assembly.doubt, materials),
        missed=_missed_load(assembly),
        spectra=table[7:].T,
        corner_densities=table[4:7].T,
        stiffness=assembly.stiffness,
        norm=float(np.sqrt(squares.sum() + unseen.sum())),
        noise=float(ROUNDINGS * EPSILON * np.linalg.norm(sizes)),
        solves=0 if is_local else 1,
    )


def _missed_load(assembly: Assembly) -> Floats:
    """The error from the load that quadrature misses on a singular line, shared among the cells on it."""
    # A load next to a held edge goes straight into the support.
    drift = assembly.drift * ~assembly.boundary.held[assembly.space.hats(0)].any(axis=1)
    # The sum is noisy, and may cancel by chance.
    total = np.hypot(DRIFTS_LEFT * drift.sum(), DRIFT_SCATTER * np.linalg.norm(drift))
    return total * np.sqrt(np.abs(drift) / (np.abs(drift).sum() or 1.0))
