"""The error of a solution, from its distance to the solution in the enriched space.

For a nearly isotropic, definite operator on cells that are not flat, the error is local, and a few sweeps of
relaxation come close enough to the enriched solution. Otherwise it takes a second global solve.
"""

from dataclasses import dataclass, replace

import numpy as np

from meshtailor.fem.basis import mode_degrees
from meshtailor.fem.hierarchical.assembly import Assembly
from meshtailor.fem.hierarchical.space import ENRICHMENT
from meshtailor.fields import Floats
from meshtailor.meshing.mapping import EPSILON
from meshtailor.parallel import collectively

SWEEPS = 6
#: Rounding leaves an error of about this many times ε p |u| in a cell of degree p.
ROUNDINGS = 10
#: The norm of a jump in the given values grows as the root of log(1/h), up to this many times its size.
JUMP_GROWTH = 6.0
#: The error from the load that quadrature misses on a singular line, over the sum of the cells'
#: truncations, and over the root of the sum of their squares. With them the estimate is 1.7 to 1.9 times
#: the true error on NIST's three sources that are infinite on a line.
TRUNCATION_SUM, TRUNCATION_SCATTER = 8.0, 2.5


@dataclass(frozen=True)
class Indicators:
    """What the enriched solution tells about each cell. Errors are absolute, and the same on every rank."""

    #: The norm of the difference between the two solutions.
    enrichment_norms: Floats
    #: The error from data that even the enriched space cannot feel.
    data_oscillation: Floats
    #: The errors from the quadrature of loads, and of coefficients.
    quadrature_error: Floats
    material_error: Floats
    #: The jumps of the given values.
    jumps: Floats
    #: The error from the load that quadrature misses on a singular line. It scatters from mesh to mesh.
    missed_load: Floats
    #: (cells, highest enriched degree): the squared norm that each degree adds to the enriched solution.
    spectra: Floats
    #: (cells, 3): the squared gradient at the corners of the enriched solution's highest degrees.
    corner_densities: Floats
    #: (cells, 3): the squared norm of those degrees' derivative along each side of the reference cell.
    variations: Floats
    #: The typical stiffness of each cell's material.
    stiffness: Floats
    #: The norm of the enriched solution, and what it would be if each cell's value were its only slope.
    norms: Floats
    sizes: Floats
    #: The norm of the enriched solution with the data oscillation, and the error that rounding leaves.
    norm: float
    noise: float

    def over(self, units: Floats) -> "Indicators":
        """In another unit for each cell."""
        squares, kept = ("spectra", "corner_densities", "variations"), ("stiffness", "norm", "noise")
        changes = {name: getattr(self, name) / units[:, None] ** 2 for name in squares}
        changes |= {name: value / units for name, value in vars(self).items() if name not in squares + kept}
        return replace(self, noise=float(ROUNDINGS * EPSILON * np.linalg.norm(changes["sizes"])), **changes)


def relaxed(assembly: Assembly, state: Floats) -> Floats:
    """The enriched solution after a few steps of conjugate gradients with Jacobi's preconditioner.

    Each reaches one cell further.
    """
    operator, constraints = assembly.enriched, assembly.constraints
    diagonals = [
        np.einsum("nii->ni", b.matrices) * b.signs[:, : b.matrices.shape[1]] for b in operator.blocks
    ]
    free, load = operator.kept & ~constraints.held, operator.condense(assembly.load)
    inverse = np.divide(
        1, operator.space.summed(operator.scatter(diagonals)), out=np.zeros(len(free)), where=free
    )
    x = np.where(free, state, constraints.values)
    residual, direction, previous = load.skeleton - operator.multiply(x), np.zeros(len(x)), 1.0
    for _ in range(SWEEPS):
        smoothed = inverse * residual
        size = float(smoothed @ residual)
        direction = smoothed + size / previous * direction
        image = operator.multiply(direction)
        if not (curvature := direction @ image) > 0:
            break
        x += size / curvature * direction
        residual -= size / curvature * image
        previous = size
    return operator.extend(x, load)


def indicators(
    assembly: Assembly, state: Floats, better: Floats, energy: bool = False, data: bool = True
) -> Indicators:
    """From a solution and the enriched one, in the norm or in the `energy_norm`. Collective.

    An adjoint has no `data`.
    """
    space, parts, change, scales = assembly.space, [], better - state, assembly.scales
    with collectively(space.comm):
        for index, batch in enumerate(assembly.batches):
            enriched, norm = assembly.modes(index, better), batch.terms(energy)
            spectrum = batch.spectrum(enriched, norm)
            squares = spectrum.sum(axis=1) if batch.uniform else batch.squared_norms(enriched, norm)
            facts = [
                batch.squared_norms(assembly.modes(index, change), norm),
                squares,
                batch.material_errors(assembly.simplices, enriched, np.sqrt(squares))
                if data
                else 0 * squares,
                np.linalg.norm(enriched[~space.is_multiplier], axis=(0, 2)) * batch.degree,
            ]
            corners = batch.corner_densities(enriched * (mode_degrees(batch.enriched) > batch.degree), norm)
            parts.append(np.vstack([facts, corners.T, batch.variations(enriched, norm), spectrum.T]))
    table = assembly.by_cell(parts, 10 + int(space.degrees.max()) + ENRICHMENT)
    differences, squares, materials, sizes = table[:4]
    for sides, block in assembly.edge_blocks:
        for total, vector in ((differences, block.gather(change)), (squares, block.gather(better))):
            np.add.at(total, sides.cells, np.einsum("ni,nij,nj->n", vector, block.matrices, vector).clip(0))
    units = np.sqrt(scales.stiffness) / scales.norm_factor if energy else 1.0
    oscillation = data * units * np.sqrt(assembly.oscillation**2 + assembly.edges.oscillation)
    sizes = sizes * scales.norm_factor * units
    return Indicators(
        enrichment_norms=np.sqrt(differences),
        data_oscillation=oscillation,
        quadrature_error=data * units * assembly.quadrature_errors,
        material_error=materials,
        jumps=data * units * np.sqrt(assembly.edges.jumps),
        missed_load=data * units * _missed_load(assembly),
        spectra=table[10:].T,
        variations=table[7:10].T,
        corner_densities=table[4:7].T,
        stiffness=scales.stiffness / space.cell_measures(space.global_cells),
        norms=np.sqrt(squares),
        sizes=sizes,
        norm=float(np.sqrt(squares.sum() + oscillation @ oscillation)),
        noise=float(ROUNDINGS * EPSILON * np.linalg.norm(sizes)),
    )


def _missed_load(assembly: Assembly) -> Floats:
    """The error from the load that quadrature misses on a singular line, shared among the cells on it."""
    # A load next to a held edge goes straight into the support.
    left = assembly.truncations * ~assembly.constraints.held[assembly.space.first[0, :, :3]].any(axis=1)
    # The sum is noisy, and may cancel by chance.
    total = np.hypot(TRUNCATION_SUM * left.sum(), TRUNCATION_SCATTER * np.linalg.norm(left))
    return total * np.sqrt(np.abs(left) / (np.abs(left).sum() or 1.0))
