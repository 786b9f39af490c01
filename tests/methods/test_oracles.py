"""Each method on ranks against its definition."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy import stats

from cpcmulti import InputError, methods
from tests import oracles
from tests.support import calibrated, example, items, labels_for, logits_for

COUNTS = [1, 4, 7, 9]
OBJECTS = {
    "l3_area": methods.Area(q=3),
    "max_area": methods.Area(q=math.inf),
    "l1": methods.Distance(q=1),
    "max_distance": methods.Distance(q=math.inf),
    "ends": lambda p: p[..., 0] + p[..., -1],
}
VOTES = ["majority", "exchangeable_majority", "beta_binomial", "binomial", "bonferroni", "simes"]


def _case(name, m, device):
    generator = np.random.default_rng(m)
    labels = labels_for(COUNTS).numpy()
    own = generator.normal(size=len(labels))
    tests = generator.normal(generator.normal(0.5, 1, (60, 1, 4)), size=(60, m, 4))
    outputs = torch.tensor(own, device=device)[:, None].expand(-1, 4)
    predictor = calibrated(outputs, labels, method=OBJECTS.get(name, name), input_type="scores")
    pairs = [[(own[labels == y].tolist(), item[:, y].tolist()) for y in range(4)] for item in tests]
    return predictor, torch.tensor(tests, device=device), pairs


@pytest.mark.parametrize("m", [1, 2, 3, 4])
@pytest.mark.parametrize("name", [*oracles.STATISTICS, *VOTES])
def test_sets_equal_brute_force(name, m, device):
    predictor, tests, pairs = _case(name, m, device)
    for alpha in ("0.1", "0.2", "0.25", "0.5", "0.6"):
        expected = [[oracles.keeps(name, *pair, Fraction(alpha)) for pair in row] for row in pairs]
        assert predictor(tests, alpha=float(alpha)).mask.tolist() == expected


@pytest.mark.parametrize("m", [1, 3])
@pytest.mark.parametrize("name", oracles.STATISTICS)
def test_p_values_equal_brute_force(name, m, device):
    predictor, tests, pairs = _case(name, m, device)
    expected = [[float(oracles.p_value(name, *pair)) for pair in row] for row in pairs]
    assert predictor.p_values(tests).tolist() == expected


def test_wilcoxon_is_the_mann_whitney_test_on_one_minus_softmax():
    labels = labels_for([200, 35, 60])
    outputs, tests = logits_for(labels, 3, seed=0), items(6, 5, 3)
    found = calibrated(outputs, labels, temperature=2.0).p_values(tests)
    calibration, scores = (1 - (x.double() / 2).softmax(-1) for x in (outputs, tests))
    for y in range(3):
        own = calibration[labels == y, y].expand(6, -1)
        test = stats.mannwhitneyu(own, scores[..., y], alternative="less", method="exact", axis=1)
        np.testing.assert_allclose(found[:, y], test.pvalue, rtol=1e-9)


@pytest.mark.parametrize(("n", "m"), [(25, 6), (99, 30), (400, 100)])
def test_the_refined_vote_needs_the_beta_binomial_quantile(n, m):
    outputs = np.arange(n, dtype=float)[:, None].repeat(2, 1)
    predictor = calibrated(outputs, [0] * n, method="beta_binomial", input_type="scores")
    votes = torch.arange(m + 1)
    tests = torch.where(torch.arange(m) < votes[:, None], -1.0, n)[..., None].expand(-1, -1, 2)
    k = (n + 1) // 10
    expected = stats.betabinom.cdf(votes, m, n + 1 - k, k) > 0.1
    assert predictor(tests).mask[:, 0].tolist() == expected.tolist()


@pytest.mark.parametrize(
    "name",
    [
        "wilcoxon",
        "l2_area",
        "quantile",
        "fisher",
        "template",
        "simes",
        "bonferroni",
        *VOTES[2:4],
        "fused",
    ],
)
def test_one_input_gives_the_classical_class_conditional_sets(name):
    labels = labels_for([99, 9, 8, 40])
    outputs, tests = logits_for(labels, 4, seed=0), items(400, 1, 4)[:, 0]
    calibration, scores = ((1 - x.double().softmax(-1)) for x in (outputs, tests))
    own = [calibration[labels == y, y].tolist() for y in range(4)]
    expected = [
        [oracles.in_classical_set(own[y], row[y], Fraction(29, 100)) for y in range(4)]
        for row in scores.tolist()
    ]
    assert calibrated(outputs, labels, method=name, alpha=0.29)(tests).mask.tolist() == expected


def test_a_very_large_q_acts_as_the_largest_p_value_with_ties_broken():
    tests = items(50, 3)
    large, infinite = (example(methods.Area(q=q)).p_values(tests) for q in (5000, math.inf))
    assert (large <= infinite).all()
    assert (infinite - large).max() < 0.45
    assert large.min() < 0.01


def test_a_template_takes_the_users_curves():
    flat = example(methods.Template(lambda p: p)).p_values(items(30, 3))
    assert torch.equal(flat, example(lambda p: p[..., 0]).p_values(items(30, 3)))


def test_a_statistic_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match="last axis"):
        example(lambda p: p.sum())(items(2, 3))


def test_the_number_of_draws_is_a_setting():
    p = example(methods.Wilcoxon(draws=199, exact=False)).p_values(items(40, 3))
    assert torch.allclose(p * 200, (p * 200).round())
    assert p.min() == 1 / 200


def test_draws_do_not_depend_on_which_sizes_came_first():
    from cpcmulti.core.cache import TABLES

    found = []
    for sizes in ((6, 7), (7, 6)):
        TABLES.clear()
        predictor = example("fisher")
        found.append({m: predictor.p_values(items(10, m)).tolist() for m in sizes})
    assert found[0] == found[1]
