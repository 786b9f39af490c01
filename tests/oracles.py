"""The methods as their definitions state them, by brute force in exact fractions.

Null laws come from every way to interleave an item's scores with the calibration scores, and
votes from order statistics, so neither shares a formula with the library.
"""

import math
from fractions import Fraction
from functools import cache
from itertools import combinations


def p_vector(calibration, item):
    return sorted(Fraction(sum(s <= c for c in calibration), len(calibration)) for s in item)


@cache
def interleavings(n, m):
    """Every equally likely (calibration, item) pair of untied scores."""
    everyone = range(n + m)
    return [([s for s in everyone if s not in item], item) for item in combinations(everyone, m)]


@cache
def null_vectors(n, m):
    return [p_vector(*pair) for pair in interleavings(n, m)]


@cache
def marginal_cdf(n, m, j, p):
    return Fraction(sum(vector[j] <= p for vector in null_vectors(n, m)), len(null_vectors(n, m)))


def _from_diagonal(p):
    return [abs(value - Fraction(j + 1, len(p) + 1)) for j, value in enumerate(p)]


STATISTICS = {
    "wilcoxon": lambda p, n: sum(p),
    "l2_area": lambda p, n: sum(value**2 for value in p),
    "l3_area": lambda p, n: sum(value**3 for value in p),
    "max_area": lambda p, n: max(p),
    "l2": lambda p, n: -sum(d**2 for d in _from_diagonal(p)),
    "l1": lambda p, n: -sum(_from_diagonal(p)),
    "max_distance": lambda p, n: -max(_from_diagonal(p)),
    "quantile": lambda p, n: min(marginal_cdf(n, len(p), j, v) for j, v in enumerate(p)),
    "fisher": lambda p, n: math.prod(n * value + 1 for value in p),
    "template": lambda p, n: min((n * v + 1) / (j + 1) for j, v in enumerate(p)),
    "ends": lambda p, n: p[0] + p[-1],
}


@cache
def null_values(name, n, m):
    return [STATISTICS[name](p, n) for p in null_vectors(n, m)]


def p_value(name, calibration, item):
    n, m = len(calibration), len(item)
    observed = STATISTICS[name](p_vector(calibration, item), n)
    null = null_values(name, n, m)
    return Fraction(sum(value <= observed for value in null), len(null))


def in_classical_set(calibration, score, alpha):
    k = math.ceil((1 - alpha) * (len(calibration) + 1))
    return score <= [*sorted(calibration), math.inf][k - 1]


def _votes(calibration, item, alpha):
    return [in_classical_set(calibration, score, alpha) for score in item]


@cache
def _null_votes(n, m, alpha):
    return [sum(_votes(*pair, alpha)) for pair in interleavings(n, m)]


def keeps(name, calibration, item, alpha):
    n, m = len(calibration), len(item)
    if name in STATISTICS:
        return p_value(name, calibration, item) > alpha
    if name == "majority":
        return sum(_votes(calibration, item, alpha / 2)) >= m / 2
    if name == "exchangeable_majority":
        votes = _votes(calibration, item, alpha / 2)
        return all(sum(votes[:k]) >= k / 2 for k in range(1, m + 1))
    if name == "bonferroni":
        return all(_votes(calibration, item, alpha / m))
    if name == "simes":
        strangest_first = enumerate(sorted(item, reverse=True), 1)
        return all(in_classical_set(calibration, s, j * alpha / m) for j, s in strangest_first)
    count = sum(_votes(calibration, item, alpha))
    if name == "beta_binomial":
        null = _null_votes(n, m, alpha)
        return Fraction(sum(votes <= count for votes in null), len(null)) > alpha
    assert name == "binomial"
    masses = (math.comb(m, k) * (1 - alpha) ** k * alpha ** (m - k) for k in range(count + 1))
    return sum(masses) > alpha
