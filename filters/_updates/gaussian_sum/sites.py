"""Expectation propagation (Minka, 2001): a Gaussian *site* stands in for each source's sum.

The reading is y = h(x) + r + D o. With sites oⱼ ~ N(mⱼ, vⱼ) its covariance is S = U + R + D V Dᵀ,
and all that a source needs of the others is in B = Dᵀ S⁻¹ D and g = Dᵀ S⁻¹ (e − D m).
"""

import math

from ssm.core.native import LANES, Indices, Matrix, Struct, kernel, load, store

SWEEPS = 2
"""The second lets each source see where all the others went. A third changes little."""
LEAST_CURVATURE = 0.2
"""A source torn between terms would add to the state's variance, which no Gaussian site can. It
keeps this share of its terms' mean precision instead; and at least slope / z, or its site would lie
beyond zero, and make the other sources look wild."""


class Sum(Struct):
    """The terms, a row for each source, and their chances, a row for each source in use."""

    means: Matrix
    variances: Matrix
    priors: Matrix
    chances: Matrix


class Sites(Struct):
    means: Matrix
    variances: Matrix
    information: Matrix
    """B, with g as one more row."""
    pending: Matrix
    column: Matrix


def new_sites(most: int) -> Sites:
    means, variances, pending, column = (Matrix(1, most + 1) for _ in range(4))
    information = Matrix(most + 1, most + 1)
    return Sites(
        means=means,
        variances=variances,
        information=information,
        pending=pending,
        column=column,
    )


@kernel
def start_sites(terms: Sum, sources: Indices, lasting: int, sites: Sites) -> None:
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
def _weigh_terms(terms: Sum, source: int, i: int, z: float, s: float) -> tuple[float, float, float]:
    """pₗ ∝ wₗ N(z; μₗ, s + vₗ). Returns ln √(2π) Σ pₗ, and its slope and curvature in z."""
    chances, count, best = terms.chances, terms.means.cols, -math.inf
    for term in range(count):
        square = (z - terms.means[source, term]) ** 2 / (s + terms.variances[source, term])
        chances[i, term] = -0.5 * square if terms.priors[i, term] > 0.0 else -math.inf
        best = max(best, chances[i, term])
    total, slope, precision, square = 0.0, 0.0, 0.0, 0.0
    for term in range(count):
        exponent, chances[i, term] = chances[i, term] - best, 0.0
        if exponent > -60.0:
            own = 1.0 / (s + terms.variances[source, term])
            pull = (z - terms.means[source, term]) * own
            chances[i, term] = p = terms.priors[i, term] * math.exp(exponent) * math.sqrt(own)
            total, slope = total + p, slope + p * pull
            precision, square = precision + p * own, square + p * pull * pull
    for term in range(count):
        chances[i, term] /= total
    slope, precision = slope / total, precision / total
    least = max(LEAST_CURVATURE * precision, min(slope / z, precision) if z else 0.0)
    return best + math.log(total), slope, max(precision - square / total + slope * slope, least)


@kernel
def _move_site(sites: Sites, i: int, mean: float, variance: float) -> None:
    """Sherman-Morrison: B −= f b bᵀ with b = Bᵢ and f = Δv / (1 + Δv Bᵢᵢ); g follows."""
    matrix, column, count = sites.information, sites.column, sites.means.cols
    shift, change = mean - sites.means[i], variance - sites.variances[i]
    factor = change / max(1.0 + change * matrix[i, i], 1e-14)
    pull = shift + factor * (matrix[count, i] - matrix[i, i] * shift)
    for j in range(0, count, LANES):
        store(column, 0, j, load(matrix, i, j))
    for j in range(0, count, LANES):
        own = load(column, 0, j)
        for k in range(count):
            store(matrix, k, j, load(matrix, k, j) - factor * column[k] * own)
        store(matrix, count, j, load(matrix, count, j) - pull * own)
    sites.means[i], sites.variances[i] = mean, variance


@kernel
def _cavity(sites: Sites, i: int) -> tuple[float, float]:
    """The others measure oᵢ as z = mᵢ + gᵢ / Bᵢᵢ, with variance s = 1 / Bᵢᵢ − vᵢ."""
    spread = 1.0 / max(sites.information[i, i], 1e-200)
    z = sites.means[i] + sites.information[sites.means.cols, i] * spread
    return z, max(spread - sites.variances[i], 1e-12 * spread)


@kernel
def _refit_site(terms: Sum, source: int, i: int, sites: Sites) -> None:
    """The new site gives ln N(z; m, s + v) the slope and curvature that the sum has at z."""
    z, s = _cavity(sites, i)
    _, slope, curvature = _weigh_terms(terms, source, i, z, s)
    variance = max(1.0 / curvature - s, 0.0)
    _move_site(sites, i, z - slope * (s + variance), variance)


@kernel
def evidence(terms: Sum, sources: Indices, sites: Sites) -> float:
    """Σ ln (the sum's density at z ÷ the site's), under the final sites. It sets the chances."""
    total = 0.0
    for i in range(sources.cols):
        z, s = _cavity(sites, i)
        total += _weigh_terms(terms, sources[i], i, z, s)[0]
        spread = s + sites.variances[i]
        total += 0.5 * ((z - sites.means[i]) ** 2 / spread + math.log(spread))
    return total


@kernel
def _most_surprising(sites: Sites, sources: Indices, declared: int) -> int:
    """The pending source of largest g² / B. A stray channel is blamed only if it is plainly so."""
    best, most = 0, -1.0
    for i in range(sources.cols):
        if sites.pending[i]:
            surprise = sites.information[sources.cols, i] ** 2 / sites.information[i, i]
            surprise *= 1.0 if sources[i] < declared else 0.5
            if most < 0.0 or surprise > most:
                best, most = i, surprise if surprise > 0.0 else 0.0
    return best


@kernel
def fit_sites(terms: Sum, sources: Indices, declared: int, sites: Sites) -> None:
    """Refit every site, the worst first, so that a gross error leaves before it spoils the rest."""
    for _ in range(SWEEPS if sources.cols > 1 else 1):
        for i in range(sources.cols):
            sites.pending[i] = 1.0
        for _ in range(sources.cols):
            i = _most_surprising(sites, sources, declared)
            sites.pending[i] = 0.0
            _refit_site(terms, sources[i], i, sites)
