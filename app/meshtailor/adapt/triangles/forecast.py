"""From the indicators of one solve to the estimated error and the smoothness of each cell."""

from dataclasses import dataclass

import numpy as np

from meshtailor.adapt.rules.optimum import errors_by_degree
from meshtailor.fem.hierarchical.estimate import JUMP_GROWTH, Indicators
from meshtailor.fem.hierarchical.space import ENRICHMENT
from meshtailor.fields import Floats, Ints

#: The estimate is this many times the best guess of the error.
SAFETY = 1.1
#: The range of the factor by which one more degree is taken to multiply a cell's error.
DECAYS = (0.03, 0.9)
#: The share of a cell's design error that comes from how well its own polynomials could do.
LOCAL_SHARE = 0.9
#: At a low degree a slow decay is often the neighbours' doing. Unless the data is rough too, the
#: design takes the decay to be at most a + b p, and so tries a higher degree before it cuts.
TRUSTED_DECAY = (0.3, 0.08)
#: The decay that is assumed for a wave that is not resolved yet.
WAVE_DECAY = 0.5


@dataclass(frozen=True)
class Forecast:
    """The errors that steer a step, relative to the norm of the solution."""

    errors: Floats
    #: The factor by which one more degree multiplies each cell's error.
    decays: Floats
    #: (cells, highest degree): each cell's predicted error at degree 1, 2, … and its present size.
    by_degree: Floats
    #: (3, cells): the norms of the solution's term of degree p, and of the enriched one's next two.
    terms: Floats | None = None
    #: (cells, 3): the shares of the three sides in how much the error varies along them.
    variations: Floats | None = None

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.errors))


def steadied(values: Floats | float) -> Floats:
    """Values rounded to 12 bits, so that cells alike by symmetry are treated alike on any number of ranks."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 4096) / 4096, exponent)


def _at(table: Floats, degrees: Ints) -> Floats:
    return np.take_along_axis(table, degrees[:, None] - 1, axis=1)[:, 0]


def decays_of(found: Indicators, degrees: Ints) -> Floats:
    """The decay a degree at the top of each spectrum. Degrees are taken in pairs, as parity may empty one."""
    spectra, top = found.spectra + found.noise**2 + 1e-300, degrees + ENRICHMENT
    # Degree 1 is left out: a linear part of any size can be added without changing the error.
    gap, paired = np.where(degrees > 2, 2, 1), degrees > 1
    upper = _at(spectra, top) + paired * _at(spectra, top - 1)
    lower = _at(spectra, top - gap) + paired * _at(spectra, top - gap - 1)
    from_data = (
        found.data_oscillation**2
        / (found.data_oscillation**2 + found.enrichment_norms**2 + found.noise**2 + 1e-300)
    ) ** (0.5 / ENRICHMENT)
    decays = np.maximum((upper / lower) ** (0.5 / gap), from_data)
    return steadied(np.where(found.enrichment_norms > found.noise, decays, DECAYS[0]).clip(*DECAYS))


def remainder(degree: Ints | float, strength: Floats | float) -> Floats:
    """The share of a tip's squared error that is left in the enriched space."""
    return np.power((degree + 0.5) / (degree + 0.5 + ENRICHMENT), 4 * strength)


def remainders_of(decays: Floats, degrees: Ints, strengths: Floats | float) -> Floats:
    """The same for any cell."""
    return np.maximum(decays ** (2 * ENRICHMENT), remainder(degrees, strengths))


def estimated_errors(found: Indicators, remainders: Floats) -> Floats:
    """Each cell's absolute error, given the share of its square that the enriched solution still has."""
    beyond = np.maximum(found.enrichment_norms**2 * remainders / (1 - remainders), found.data_oscillation**2)
    data = (
        found.quadrature_error**2
        + found.material_error**2
        + found.missed_load**2
        + (JUMP_GROWTH * found.jumps) ** 2
    )
    return SAFETY * np.sqrt(found.enrichment_norms**2 + beyond + data)


def forecast(
    errors: Floats,
    found: Indicators,
    decays: Floats,
    degrees: Ints,
    highest: int,
    unresolved: Floats | None = None,
) -> Forecast:
    """For relative `errors`, estimated or true.

    A cell's error is partly caused by its neighbours. The tail of its own spectrum is not, and so
    says better what refining it would gain. With sₖ the squared norm that degree k adds to the enriched
    solution, g the enrichment's norm and ρ the decay, a cell of degree p with the error e is forecast as

        e(p)² = e² + LOCAL_SHARE (c·local − plain),   local = Σ_{k>p} sₖ / (1 − ρ⁴),
        plain = min(e², SAFETY² g² / (1 − ρ⁴)),   c = Σ plain / Σ local over the cells,

    and then  e(q) = e(p) ρ^(q − p)  above p, and  e(q)² = e(p)² Σ_{k>q} sₖ / Σ_{k>p} sₖ  below it.
    """
    spectra = (found.spectra + found.noise**2) / found.norm**2 + 1e-200
    tails = np.cumsum(spectra[:, :0:-1], axis=1)[:, ::-1]
    own = _at(tails, degrees)
    enrichment = (found.enrichment_norms / found.norm) ** 2
    plain = np.minimum(errors**2, (SAFETY**2 * enrichment / (1 - decays ** (2 * ENRICHMENT))))
    local = own / (1 - decays ** (2 * ENRICHMENT))
    blend = errors**2 + LOCAL_SHARE * (local * (plain.sum() / local.sum()) - plain)
    present = np.sqrt(blend.clip(0))
    trusted = np.where(
        found.data_oscillation > found.enrichment_norms, 1.0, TRUSTED_DECAY[0] + TRUSTED_DECAY[1] * degrees
    )
    table = errors_by_degree(present, degrees, np.minimum(decays, trusted), highest)
    width = min(highest, tails.shape[1])
    lower = present[:, None] * np.sqrt(tails[:, :width] / own[:, None])
    table[:, :width] = np.where(np.arange(1, width + 1) < degrees[:, None], lower, table[:, :width])
    if unresolved is not None:  # what the solution lacks does not show in its spectrum
        wave = errors_by_degree(
            unresolved * np.linalg.norm(errors), degrees, np.full(len(degrees), WAVE_DECAY), highest
        )
        # Nor is a degree lowered meanwhile, which could lose a wave that is resolved.
        table = np.maximum(np.maximum(table, wave), np.arange(1, highest + 1) < degrees[:, None])
    terms = np.sqrt([_at(spectra, degrees + more) for more in range(3)])
    variations = found.variations + found.noise**2 + 1e-300
    shares = np.round(variations / variations.sum(axis=1, keepdims=True), 4)
    return Forecast(steadied(errors), decays, steadied(table), steadied(terms), shares)
