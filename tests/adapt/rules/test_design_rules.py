import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from meshtailor.adapt.rules import feedback, layers, novotny
from meshtailor.adapt.rules.optimum import errors_by_degree, optimal_design


@pytest.mark.parametrize(
    ("degree", "sign", "real", "rounded", "sizes"),
    [
        (1, 1, "1.00 2.42 4.18 6.10 8.12", [1, 2, 4, 6, 8], "1.00 0.447 0.447 0.426 0.410"),
        (8, -1, "8.00 6.89 5.87 4.94 4.11", [8, 7, 6, 5, 4], "1.00 1.19 1.47 1.88 2.50"),
    ],
)
def test_novotnys_table_one_to_every_digit(degree, sign, real, rounded, sizes):
    cells = np.ones(5), np.full(5, degree), 10.0 ** (sign * np.arange(5))
    new_sizes, new_degrees = novotny.hp_design(*cells)
    assert " ".join(f"{p:.2f}" for p in novotny.optimal_degrees(*cells)) == real
    assert " ".join(f"{h:#.3g}" for h in new_sizes) == sizes
    assert_array_equal(new_degrees, rounded)


def test_the_fixed_point_minimises_the_density_of_unknowns():
    rng = np.random.default_rng(0)
    cells = 10 ** rng.uniform(-12, 0, 200), rng.integers(1, 9, 200), 10 ** rng.uniform(0, 8, 200)
    best = novotny.optimal_degrees(*cells)
    here, *beside = (p / novotny.size_for_degree(*cells, p) for p in (best, 0.99 * best, 1.01 * best))
    assert np.all(here < np.minimum(*beside))


def test_the_h_and_p_formulas_follow_the_regularity():
    sizes, degrees, excess = np.full(2, 0.5), np.array([2, 4]), np.full(2, 64.0)
    assert_allclose(novotny.h_design(sizes, degrees, excess, regularity=3), [0.5 / 8, 0.5 / 4])
    assert_allclose(novotny.size_for_degree(sizes, degrees, excess, degrees, 3), [0.5 / 8, 0.5 / 4])
    # Eq. 25 for the second cell, and Eq. 26 for the first: 2 · 4 · 0.5^(1/3) = 6.3.
    assert_array_equal(novotny.p_design(sizes, degrees, excess, 30, regularity=3), [7, 16])


def test_stages_growth_and_layers():
    assert novotny.staged_tolerance(1e-4, 1, 4) == pytest.approx(1e-2)
    assert_allclose(novotny.limit_growth(np.ones(3), np.array([0.1, 1.3, 3.0])), [0.1, 1.3, 1.5])
    assert novotny.layer_counts(np.sqrt([21.0])) == [2]
    assert_allclose(novotny.layer_fractions(2), [1 / 21, 5 / 21])
    assert_array_equal(novotny.layer_degrees(3), [4, 1, 2, 3])


@pytest.mark.parametrize(
    ("gamma", "uniform", "split", "degrees"),
    [
        (0.4, False, [1, 0, 0, 1], [2, 3, 2, 5]),
        (0.4, True, [1, 0, 0, 1], [3, 3, 3, 5]),
        (0.0, False, [1, 1, 0, 1], [2, 2, 2, 5]),
        (np.inf, False, [0, 0, 0, 0], [3, 3, 2, 5]),
    ],
)
def test_the_feedback_transition_and_its_limits(gamma, uniform, split, degrees):
    marked = feedback.mark(np.array([1.0, 0.5, 0.4, 0.9]), 0.5)
    change = feedback.transition(
        np.array([2, 2, 2, 5]), marked, np.array([0.8, 0.1, 0.1, 0.1]), gamma, 5, uniform
    )
    assert_array_equal(change.split, split)
    assert_array_equal(change.degrees, degrees)


def test_the_threshold_keeps_two_cells_from_trading_degrees():
    errors, ratios, degrees = np.array([0.01, 1.0]), np.array([0.005, 0.005]), np.array([3, 3])
    assert_array_equal(feedback.lowered(degrees, errors, 0.04), [2, 3])
    threshold = feedback.lowering_threshold(None, errors, ratios, 0.4)
    assert_array_equal(feedback.lowered(degrees, errors, threshold), [3, 3])
    assert feedback.lowering_threshold(threshold, errors, 100 * ratios, 0.4) == threshold


@pytest.mark.parametrize("dim", [1, 2])
def test_no_design_on_a_grid_beats_the_optimum(dim):
    table = errors_by_degree(np.array([1.0, 0.03]), np.array([1, 2]), np.array([0.8, 0.3]), 4)
    cost, target = np.arange(1.0, 5) ** dim, 1e-3
    design = optimal_design(table, cost, target, dim)
    assert 0.97 * target < np.linalg.norm(design.errors) <= target
    assert_allclose(design.errors, table[[0, 1], design.degrees - 1] * design.scales**design.degrees)
    first, second = np.meshgrid(*[np.geomspace(1e-3, 1, 300)] * 2)
    for p, q in itertools.product(range(1, 5), repeat=2):
        meets = np.hypot(table[0, p - 1] * first**p, table[1, q - 1] * second**q) <= target
        unknowns = cost[p - 1] / first**dim + cost[q - 1] / second**dim
        assert unknowns[meets].min(initial=np.inf) > 0.98 * design.unknowns.sum()


def test_layers_follow_the_measured_strength():
    radii = 0.25 ** np.arange(5)
    strength = layers.measured_strength(radii, 3 * radii**0.2)
    assert layers.exponent_of(strength, dim=1) == pytest.approx(0.7)
    assert layers.layers_needed(100.0, strength, grading=0.5) == 34
    assert_array_equal(layers.linear_degrees(5, 0.2), [1, 1, 1, 2, 2, 3])
