"""Implements the family of Norets and Shimizu: mixtures of Gumbel distributions, with no shock on choice 0.

Component k has the weight omega_k, the locations mu_kj and the scale sigma_k. v are the choice values, T is
Emax, and Ein(t) is the integral of (1 - exp(-u)) / u from 0 to t. With j = 1..J:

    z_j = (v_j - v_0 + mu_kj) / sigma_k         t = sum_j exp(z_j - EULER)
    p_k(0) = exp(-t)                            p_k(j) = exp(z_j - EULER) (1 - exp(-t)) / t
    T = v_0 + sum_k omega_k sigma_k Ein(t)      p(d) = sum_k omega_k p_k(d)

Where choice 0 is unavailable t is infinite, and v_0 is any finite number, since it cancels.
A component's `parts` are p_k(0..J), Ein(t) and t exp(-t).
With r = t exp(-t) / (1 - exp(-t)) and W = sum_j w_j p_k(j) / (1 - exp(-t)), the derivatives are

    d(sum_d w_d p_k(d)) / dz_j = p_k(j) (w_j - W (1 - r) - w_0 r)       dT/dmu_kj = omega_k p_k(j)
    dT/domega_k = sigma_k Ein(t)                dT/dsigma_k = omega_k (Ein(t) - sum_j p_k(j) z_j)
"""

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, anywhere, at_least, everywhere, fma, load, splat, store, total, where
from parddc.jit.special import EULER, SPLIT, below_split, e1_above_split, exp, log
from parddc.shocks.cells import Cells, is_open
from parddc.shocks.family import Family, ShockMixture
from parddc.shocks.marginals import median_scale

# Past log t = 40, exp(-t) is 0, so t can be scaled down to there with no effect but on log t.
_SATURATED = 40.0


@kernel(inline=True)
def _exponentials(cells: Cells, k: int, start: int, stop: int) -> None:
    """Leave exp(z_j - EULER - shift) in the component's rows 1..J, and the shift and their sum after them.

    The rows are those of its `parts`, in cells `start` to `stop` - 1. The shift keeps the exponentials from
    overflowing, and is 0 unless choice 0 is unavailable or far behind.
    """
    v, closed, part, mu = cells.values, cells.closed, cells.parts[k], cells.locations[k]
    choices = len(v)
    sigma, precision = cells.scales[k], 1.0 / cells.scales[k]
    for x in range(start, stop, WIDTH):
        v0 = load(v, (0, x))
        top = load(v, (1, x)) - v0 + mu[0]
        for j in range(2, choices):
            top = at_least(top, load(v, (j, x)) - v0 + mu[j - 1])
        # The shift is base / sigma - lift, applied in two steps since that difference can lose the lift.
        far = top > _SATURATED * sigma
        base = where(load(closed, x) > 0.0, top, where(far, top, 0.0))
        lift = where(far, _SATURATED, 0.0)
        t, constant = splat(0.0), lift - EULER
        for j in range(1, choices):
            gap = load(v, (j, x)) - v0 + mu[j - 1]
            term = exp(fma(gap - base, precision, constant)) if is_open(v, j, x) else splat(0.0)
            store(part, (j, x), term)
            t += term
        # With one shock the shift's place takes log t itself, which saves a logarithm.
        store(part, (choices, x), base * precision - lift if choices > 2 else top * precision - EULER)
        store(part, (choices + 1, x), t)


@kernel(inline=True)
def _add_component(cells: Cells, k: int, start: int, stop: int) -> None:
    """Turn what `_exponentials` left into component k's `parts`, and add them to `emax` and `ccp`.

    The two are apart because two short loops overlap better in the CPU than one long one.
    """
    closed, part, ccp, emax = cells.closed, cells.parts[k], cells.ccp, cells.emax
    choices = len(ccp)
    omega, sigma, skips_emax = cells.weights[k], cells.scales[k], cells.skips_emax
    for x in range(start, stop, WIDTH):
        terms = load(part, (choices + 1, x))
        # Where choice 0 is unavailable, 1e300 stands for an infinite t.
        t = fma(load(closed, x), 1e300, terms)
        large = t > SPLIT
        # `stay` is p_k(0) = exp(-t), and `factor` turns the exponentials into the other probabilities.
        ein = stay = factor = splat(0.0)
        if not everywhere(large):
            # Written twice, so that the compiler drops the polynomial that is not wanted
            if skips_emax:
                _, stay, factor = below_split(t)
            else:
                ein, stay, factor = below_split(t)
        if anywhere(large):
            terms = at_least(terms, 0.5)  # a large lane has at least exp(-EULER)
            inverse, decay = 1.0 / terms, exp(0.0 - t)
            stay, factor = where(large, decay, stay), where(large, (1.0 - decay) * inverse, factor)
            if not skips_emax:
                log_t = load(part, (choices, x))
                if choices > 2:
                    log_t += log(terms)
                ein = where(large, log_t + (EULER + e1_above_split(inverse, decay)), ein)
        store(part, (0, x), stay)
        store(part, (choices, x), ein)
        store(part, (choices + 1, x), t * stay)
        store(emax, x, fma(ein, omega * sigma, load(emax, x)))
        store(ccp, (0, x), fma(stay, omega, load(ccp, (0, x))))
        for j in range(1, choices):
            p = load(part, (j, x)) * factor
            store(part, (j, x), p)
            store(ccp, (j, x), fma(p, omega, load(ccp, (j, x))))


@kernel
def emax_pass(cells: Cells, start: int, stop: int) -> None:
    """Set T = v_0 + sum_k omega_k sigma_k Ein(t_k) and p = sum_k omega_k p_k, in a range of cells."""
    v, ccp, emax = cells.values, cells.ccp, cells.emax
    for x in range(start, stop, WIDTH):
        store(emax, x, load(v, (0, x)))
        for d in range(len(v)):
            store(ccp, (d, x), 0.0)
    for k in range(cells.m):
        _exponentials(cells, k, start, stop)
        _add_component(cells, k, start, stop)


@kernel
def differentiate(cells: Cells) -> None:
    """Differentiate sum w p, where w = `ratios`, in the choice values and the components, with Q fixed.

    The module's docstring has the derivative in z_j. The chain rule takes it to v_j and mu_j by 1 / sigma,
    and to sigma by -z_j / sigma.
    """
    v, w, dv, choices = cells.values, cells.ratios, cells.d_values, len(cells.values)
    common = cells.adjoint  # free until the adjoint is solved for
    for k in range(cells.m):
        part, mu, precision = cells.parts[k], cells.locations[k], 1.0 / cells.scales[k]
        gain = cells.weights[k] * precision
        d_weight = d_scale = splat(0.0)
        for x in cells.observed:
            leave = weighted = splat(0.0)
            for j in range(1, choices):
                p = load(part, (j, x))
                leave += p
                weighted = fma(p, load(w, (j, x)), weighted)
            w0 = load(w, (0, x))
            d_weight += fma(w0, load(part, (0, x)), weighted)
            inverse = 1.0 / at_least(leave, 1e-300)
            r = load(part, (choices + 1, x)) * inverse
            # W (1 - r) + w_0 r, the part of the derivative that all choices share
            store(common, x, fma(weighted * inverse, 1.0 - r, w0 * r))
        for j in range(1, choices):
            d_location = splat(0.0)
            for x in cells.observed:
                slope = load(part, (j, x)) * (load(w, (j, x)) - load(common, x))
                store(dv, (j, x), fma(slope, gain, load(dv, (j, x))))
                d_location += slope
                d_scale = fma(slope, load(v, (j, x)) - load(v, (0, x)) + mu[j - 1], d_scale)
            cells.d_locations[k, j - 1] = gain * total(d_location)
        cells.d_weights[k] = total(d_weight)
        cells.d_scales[k] = -gain * total(d_scale) * precision
    for x in cells.observed:  # probabilities depend on differences of values alone
        others = splat(0.0)
        for j in range(1, choices):
            others -= load(dv, (j, x))
        store(dv, (0, x), others)


@kernel
def add_adjoint_terms(cells: Cells) -> None:
    """Add sum_x adjoint(x) dT(x) to the derivatives in each component's weight, locations and scale."""
    v, adjoint = cells.values, cells.adjoint
    choices = len(v)
    for k in range(cells.m):
        part, omega, sigma = cells.parts[k], cells.weights[k], cells.scales[k]
        ein = gaps = splat(0.0)
        for x in cells.vectors:
            ein = fma(load(adjoint, x), load(part, (choices, x)), ein)
        for j in range(1, choices):
            mu = cells.locations[k, j - 1]
            share = splat(0.0)
            for x in cells.vectors:
                weighted = load(adjoint, x) * load(part, (j, x))
                share += weighted
                gaps = fma(weighted, load(v, (j, x)) - load(v, (0, x)) + mu, gaps)
            cells.d_locations[k, j - 1] += omega * total(share)
        cells.d_weights[k] += sigma * total(ein)
        cells.d_scales[k] += omega * (total(ein) - total(gaps) / sigma)


@kernel
def set_couplings(cells: Cells) -> None:
    """Set each component's coupling, c = (t p_0 - (1 - p_0)) / (1 - p_0) ** 2. See `Family`."""
    choices, size = cells.values.shape
    for k in range(cells.m):
        part = cells.parts[k]
        for x in range(0, size, WIDTH):
            leave = splat(0.0)
            for j in range(1, choices):
                leave += load(part, (j, x))
            coupling = (load(part, (choices + 1, x)) - leave) / at_least(leave * leave, 1e-300)
            store(part, (choices + 1, x), coupling)


class Mixture(ShockMixture):
    """Shocks as a mixture of Gumbel distributions, with none on choice 0: the family "gumbel".

    In each period one component k is drawn, with probability weights[k]. Then each choice j > 0 has the shock

        locations[k, j - 1] + scales[k] * G[j],

    where the G are independent standard Gumbel variables, less their mean. One component is not the logit.

    Args:
        weights: (m,), not negative, with a sum of one.
        locations: (m, choices - 1), each component's mean for every choice but the first.
        scales: (m,), positive.

    Attributes:
        weights, locations, scales: the same, as read-only arrays.

    Example:
        >>> shocks = parddc.Mixture(weights=[0.7, 0.3], locations=[[-0.6], [1.4]], scales=[0.8, 1.6])
        >>> parddc.solve(parddc.rust(states=10), [3.0, -0.3], shocks).ccp.shape
        (10, 2)
    """


FAMILY = Family(
    emax_pass,
    differentiate,
    add_adjoint_terms,
    set_couplings,
    scale_factor=median_scale,
    mixture=Mixture,
    unshocked=1,
    scaled_by=slice(1, 2),
)
