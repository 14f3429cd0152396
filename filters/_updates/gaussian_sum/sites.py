"""Expectation propagation (Minka, 2001): a Gaussian *site* stands in for each source's sum.

The reading is y = h(x) + r + D o. With sites oⱼ ~ N(mⱼ, vⱼ) its covariance is S = U + R + D V Dᵀ,
and all that a source needs of the others is in B = Dᵀ S⁻¹ D and g = Dᵀ S⁻¹ (e − D m).
"""

import math

from ssm.core.native import (
    LANES,
    Indices,
    Matrix,
    Struct,
    exp_above,
    kernel,
    lane_of,
    largest_of,
    load,
    root_of,
    splat,
    store,
    sum_of,
    where_positive,
)

SWEEPS = 2
"""The second lets each source see where all the others went. A third changes little."""
TIE = 1e-7
"""Of sources that are equally surprising the first goes first, whatever rounding says."""
LEAST_CURVATURE = 0.2
"""A source torn between terms would add to the state's variance, which no Gaussian site can. It
keeps this share of its terms' mean precision instead; and at least slope / z, or its site would lie
beyond zero, and make the other sources look wild."""


class TermMixture(Struct):
    """The terms, a row for each source, and their chances, a row for each source in use."""

    means: Matrix
    variances: Matrix
    priors: Matrix
    chances: Matrix
    precisions: Matrix
    """1 / (s + vₗ), for the source last weighed."""


class Sites(Struct):
    means: Matrix
    variances: Matrix
    information: Matrix
    """B, with g as one more row."""
    diagonal: Matrix
    """B's own."""
    pending: Matrix
    """What the surprise of each source counts for, until it has been refitted."""
    surprises: Matrix
    column: Matrix


def new_sites(most: int) -> Sites:
    names = ("means", "variances", "diagonal", "pending", "surprises", "column")
    rows = {name: Matrix(1, most + 1) for name in names}
    return Sites(information=Matrix(most + 1, most + 1), **rows)


@kernel
def start_sites(terms: TermMixture, sources: Indices, lasting: int, sites: Sites) -> None:
    """The moments of the lasting terms. The passing ones are rare, and would drown them."""
    for i in range(sources.cols):
        total, mean, square = 0.0, 0.0, 0.0
        for term in range(lasting):
            prior, own = terms.priors[i, term], terms.means[sources[i], term]
            total, mean = total + prior, mean + prior * own
            square += prior * (own * own + terms.variances[sources[i], term])
        sites.means[i] = mean = mean / total
        sites.variances[i] = max(square / total - mean * mean, 0.0)
    sites.means.cols = sites.variances.cols = sources.cols


@kernel
def _weigh_terms(terms: TermMixture, source: int, i: int, z: float, s: float) -> float:
    """Set the chances to pₗ = wₗ N(z; μₗ, s + vₗ) √(2π) exp(−c). Returns c, the top exponent."""
    chances, count, top = terms.chances, terms.means.cols, splat(-math.inf)
    for j in range(0, count, LANES):
        precision = 1.0 / (s + load(terms.variances, source, j))
        gap = z - load(terms.means, source, j)
        exponent = where_positive(load(terms.priors, i, j), -0.5 * gap * gap * precision, -math.inf)
        top = where_positive(exponent - top, exponent, top)
        store(terms.precisions, 0, j, precision)
        store(chances, i, j, exponent)
    best = largest_of(top)
    for j in range(0, count, LANES):
        height = load(terms.priors, i, j) * root_of(load(terms.precisions, 0, j))
        store(chances, i, j, height * exp_above(load(chances, i, j) - best, -60.0))
    return best


@kernel
def _shape(terms: TermMixture, source: int, i: int, z: float) -> tuple[float, float]:
    """The slope and curvature in z of −ln Σ pₗ, after `_weigh_terms`."""
    total = pulls = precisions = squares = splat(0.0)
    for j in range(0, terms.means.cols, LANES):
        p, own = load(terms.chances, i, j), load(terms.precisions, 0, j)
        pull = (z - load(terms.means, source, j)) * own
        total, pulls = total + p, pulls + p * pull
        precisions, squares = precisions + p * own, squares + p * pull * pull
    share = 1.0 / sum_of(total)
    slope, precision = share * sum_of(pulls), share * sum_of(precisions)
    least = max(LEAST_CURVATURE * precision, min(slope / z, precision) if z else 0.0)
    return slope, max(precision - share * sum_of(squares) + slope * slope, least)


@kernel
def _move_site(sites: Sites, i: int, mean: float, variance: float) -> None:
    """Sherman-Morrison: B −= f b bᵀ with b = Bᵢ and f = Δv / (1 + Δv Bᵢᵢ); g follows."""
    matrix, column, count = sites.information, sites.column, sites.means.cols
    shift, change = mean - sites.means[i], variance - sites.variances[i]
    factor = change / max(1.0 + change * sites.diagonal[i], 1e-14)
    pull = shift + factor * (matrix[count, i] - sites.diagonal[i] * shift)
    for j in range(0, count, LANES):
        own = load(matrix, i, j)
        store(column, 0, j, own)
        store(sites.diagonal, 0, j, load(sites.diagonal, 0, j) - factor * own * own)
        store(matrix, count, j, load(matrix, count, j) - pull * own)
    for j in range(0, count, LANES):
        step = factor * load(column, 0, j)
        for k in range(0, count - 1, 2):
            store(matrix, k, j, load(matrix, k, j) - column[k] * step)
            store(matrix, k + 1, j, load(matrix, k + 1, j) - column[k + 1] * step)
        if count % 2:
            store(matrix, count - 1, j, load(matrix, count - 1, j) - column[count - 1] * step)
    sites.means[i], sites.variances[i] = mean, variance


@kernel
def _cavity(sites: Sites, i: int) -> tuple[float, float]:
    """The others measure oᵢ as z = mᵢ + gᵢ / Bᵢᵢ, with variance s = 1 / Bᵢᵢ − vᵢ."""
    spread = 1.0 / max(sites.diagonal[i], 1e-200)
    z = sites.means[i] + sites.information[sites.means.cols, i] * spread
    return z, max(spread - sites.variances[i], 1e-12 * spread)


@kernel
def _refit_site(terms: TermMixture, source: int, i: int, sites: Sites) -> None:
    """The new site gives ln N(z; m, s + v) the slope and curvature that the sum has at z."""
    z, s = _cavity(sites, i)
    _weigh_terms(terms, source, i, z, s)
    slope, curvature = _shape(terms, source, i, z)
    variance = max(1.0 / curvature - s, 0.0)
    _move_site(sites, i, z - slope * (s + variance), variance)


@kernel
def evidence(terms: TermMixture, sources: Indices, sites: Sites) -> float:
    """Σ ln (the sum's density at z ÷ the site's), under the final sites. It sets the chances."""
    chances, total = terms.chances, 0.0
    for i in range(sources.cols):
        z, s = _cavity(sites, i)
        total += _weigh_terms(terms, sources[i], i, z, s)
        parts, spread = splat(0.0), s + sites.variances[i]
        for j in range(0, chances.cols, LANES):
            parts += load(chances, i, j)
        mass = sum_of(parts)
        for j in range(0, chances.cols, LANES):
            store(chances, i, j, load(chances, i, j) / mass)
        total += 0.5 * (z - sites.means[i]) ** 2 / spread + math.log(mass * math.sqrt(spread))
    return total


@kernel
def _most_surprising(sites: Sites) -> int:
    """The pending source of largest g² / B."""
    count, top = sites.means.cols, splat(-1.0)
    for j in range(0, count, LANES):
        pull, weight = load(sites.information, count, j), load(sites.pending, 0, j)
        surprise = weight * pull * pull / load(sites.diagonal, 0, j)
        surprise = where_positive(weight, where_positive(surprise, surprise, 0.0), -1.0)
        top = where_positive(surprise - top, surprise, top)
        store(sites.surprises, 0, j, surprise)
    most, best = largest_of(top), count
    for j in range(0, count, LANES):
        lane = lane_of(load(sites.surprises, 0, j), most)
        best = min(best, j + lane + lane // LANES * count)  # With no branch to mispredict.
    return best


@kernel
def fit_sites(terms: TermMixture, sources: Indices, declared: int, sites: Sites) -> None:
    """Refit every site, the worst first, so that a gross error leaves before it spoils the rest.

    A stray channel is blamed only if it is plainly the worst.
    """
    for i in range(sources.cols):
        sites.diagonal[i] = sites.information[i, i]
    for _ in range(SWEEPS if sources.cols > 1 else 1):
        for i in range(sources.cols):
            sites.pending[i] = (1.0 if sources[i] < declared else 0.5) * (1.0 - TIE * i)
        for _ in range(sources.cols):
            i = _most_surprising(sites)
            sites.pending[i] = 0.0
            _refit_site(terms, sources[i], i, sites)
