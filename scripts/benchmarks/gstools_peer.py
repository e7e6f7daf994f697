"""Rotated and conditioned fields against GSTools, which the `benchmark` extra installs.

    python scripts/benchmarks/gstools_peer.py [--samples 2000]

Both sample log a, of variance 1, at the same points. The table gives the largest differences between our
samples and GSTools' formulas (its covariance, or its simple kriging), and between the two sets of samples.
They are in standard errors, of which up to about 3.5 are noise.
"""

import argparse
import warnings
from typing import Any

import gstools
import numpy as np

from mpi4py import MPI  # isort: skip  (it must be loaded before DOLFINx)
from dolfinx import mesh

import meshtailor
from meshtailor.fields import Floats

CORNERS, LENGTHS, ANGLE = [[0, 0], [100, 20]], [30, 8], 30
POINTS = np.array([[50, 55, 60, 58, 45, 40, 50, 70, 22, 100], [10, 13, 16, 10, 7, 10, 14, 18, 6, 20]], float)
MEASURED = np.array([[20, 5, 0.3], [52, 12, 4.0], [62, 8, 1.5], [85, 15, 0.6]])
#: GSTools' models in our lengths.
MODELS: dict[str, tuple[Any, dict[str, float]]] = {
    "gaussian": (gstools.Gaussian, {"rescale": 1}),
    "exponential": (gstools.Exponential, {}),
    "matern": (gstools.Matern, {"nu": 1.5, "rescale": np.sqrt(2)}),
    "spherical": (gstools.Spherical, {}),
}


def model_of(name: str) -> Any:
    kind, keys = MODELS[name]
    return kind(dim=2, len_scale=LENGTHS, angles=np.radians(ANGLE), **keys)


def our_samples(name: str, count: int, **keys: Any) -> Floats:
    """(count, points), at the default truncation."""
    field = meshtailor.RandomField(
        mesh.create_rectangle(MPI.COMM_SELF, CORNERS, [2, 2]),
        mean=1,
        center="geometric",
        log_variance=1,
        length=LENGTHS,
        angle=ANGLE,
        covariance=name,
        smoothness=1.5 if name == "matern" else None,
        **keys,
    )
    return np.log([field.sample(index)(POINTS) for index in range(count)])


def their_samples(field: Any, count: int) -> Floats:
    return np.array([field(POINTS, seed=seed) for seed in range(count)])


def covariance_of(name: str) -> Floats:
    offsets = (POINTS[:, :, None] - POINTS[:, None]).reshape(2, -1)
    if name in MODELS:
        return model_of(name).cov_spatial(offsets).reshape(len(POINTS.T), -1)
    # GSTools has no separable model, so this is the product of its exponential along each of its axes.
    model = model_of("exponential")
    return model.covariance(np.abs(model.isometrize(offsets))).prod(axis=0).reshape(len(POINTS.T), -1)


def moments(samples: Floats, mean: Floats, pairs: bool) -> tuple[Floats, Floats]:
    """The mean of the deviations and of their products, with the variance of each estimate."""
    deviations = samples - mean
    products = (deviations[:, :, None] * deviations[:, None]).reshape(len(samples), -1)
    terms = np.hstack([deviations, products if pairs else deviations**2])
    return terms.mean(axis=0), terms.var(axis=0) / len(terms)


def compare(name: str, error: float | None, count: int, sampled: bool = True) -> list[float]:
    """The largest differences from the formulas and from GSTools' samples, in standard errors.

    Conditioned fields are compared point by point: GSTools' samples have only the variance of kriging.
    """
    if error is None:
        ours, mean, second = our_samples(name, count), np.zeros(len(POINTS.T)), covariance_of(name).ravel()
        theirs = gstools.SRF(model_of(name), mode_no=100) if name in MODELS else None
    else:
        ours = our_samples(name, count, measured=MEASURED, measurement_error=error)
        kriging = gstools.krige.Simple(
            model_of(name), MEASURED[:, :2].T, np.log(MEASURED[:, 2]), cond_err=error**2
        )
        (mean, second), theirs = kriging(POINTS), gstools.CondSRF(kriging, mode_no=100)
    found, noise = moments(ours, mean, error is None)
    gaps = [np.abs(found - np.r_[0 * mean, second]) / np.sqrt(noise)]
    if theirs is not None and sampled:
        other, other_noise = moments(their_samples(theirs, count), mean, error is None)
        gaps.append(np.abs(found - other) / np.sqrt(noise + other_noise))
    return [float(gap.max()) for gap in gaps]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=2000)
    count = parser.parse_args().samples
    warnings.simplefilter("error", meshtailor.MeshtailorWarning)
    print(
        "| Covariance | Measurements | From the formulas | From GSTools' samples |\n| --- | --- | --- | --- |"
    )
    rows: list[tuple[str, float | None]] = [(name, None) for name in (*MODELS, "separable-exponential")]
    for name, error in rows + [(name, error) for name in MODELS for error in (0.0, 0.3)]:
        # GSTools draws the waves of the other models by Markov chains, which is too slow for so many seeds.
        gaps = [f"{gap:.1f}" for gap in compare(name, error, count, name in ("gaussian", "exponential"))]
        measured = "none" if error is None else f"error {error:g}"
        print(f"| `{name}` | {measured} | {' | '.join([*gaps, ''][:2])} |", flush=True)


if __name__ == "__main__":
    main()
