"""Implements mixtures of logits: in component k, every choice d has the shock mu_kd + sigma_k G_d.

    T_k = sigma_k log sum_d exp((v_d + mu_kd) / sigma_k)        p_k(d) = exp((v_d + mu_kd - T_k) / sigma_k)
    T = sum_k omega_k T_k                                       p(d) = sum_k omega_k p_k(d)

The G_d are centred Gumbel variables, omega_k is the component's weight, v are the choice values, and T is
Emax. A component's `parts` are p_k(0..J) and T_k. With W = sum_d w_d p_k(d), the derivatives are

    d(sum_d w_d p_k(d)) / dmu_kd = p_k(d) (w_d - W) / sigma_k   dT/dmu_kd = omega_k p_k(d)
    dT/domega_k = T_k                                           dT/dsigma_k = -omega_k sum_d p_k(d) log p_k(d)
"""

import math

from parddc.jit.cache import kernel
from parddc.jit.lanes import WIDTH, anywhere, at_least, fma, load, splat, store, total, where
from parddc.jit.special import exp, log
from parddc.jit.vectors import fill
from parddc.shocks.cells import UNAVAILABLE, Cells, is_open
from parddc.shocks.family import Family, ShockMixture

_FAR = 40.0  # scales behind the best choice, past which exponentials are no longer taken relative to choice 0


@kernel(inline=True)
def _add_component(cells: Cells, k: int, start: int, stop: int) -> None:
    """Set component k's p_k and T_k, and add them to `ccp` and `emax` with its weight.

    Two short loops overlap better in the CPU than one long one.
    """
    v, closed, part, mu = cells.values, cells.closed, cells.parts[k], cells.locations[k]
    ccp, emax, choices = cells.ccp, cells.emax, len(v)
    omega, sigma = cells.weights[k], cells.scales[k]
    precision, skips_emax = 1.0 / sigma, cells.skips_emax
    for x in range(start, stop, WIDTH):
        top = first = where(load(closed, x) > 0.0, UNAVAILABLE, load(v, (0, x)) + mu[0])
        for d in range(1, choices):
            top = at_least(top, load(v, (d, x)) + mu[d])
        # Measuring from choice 0, unless it is far behind, saves its exponential.
        far = top - first > _FAR * sigma
        base = where(far, top, first)
        terms = exp((first - base) * precision) if anywhere(far) else splat(1.0)
        store(part, (0, x), terms)
        for d in range(1, choices):
            term = exp((load(v, (d, x)) + mu[d] - base) * precision) if is_open(v, d, x) else splat(0.0)
            store(part, (d, x), term)
            terms += term
        store(part, (choices, x), base)
        store(part, (choices + 1, x), terms)
    for x in range(start, stop, WIDTH):
        terms = load(part, (choices + 1, x))
        inverse = 1.0 / terms
        if not skips_emax:
            value = fma(log(terms), sigma, load(part, (choices, x)))
            store(part, (choices, x), value)
            store(emax, x, fma(value, omega, load(emax, x)))
        for d in range(choices):
            p = load(part, (d, x)) * inverse
            store(part, (d, x), p)
            store(ccp, (d, x), fma(p, omega, load(ccp, (d, x))))


@kernel
def emax_pass(cells: Cells, start: int, stop: int) -> None:
    """Set T = sum_k omega_k T_k and p = sum_k omega_k p_k, in a range of cells."""
    ccp, emax = cells.ccp, cells.emax
    for x in range(start, stop, WIDTH):
        store(emax, x, 0.0)
        for d in range(len(ccp)):
            store(ccp, (d, x), 0.0)
    for k in range(cells.m):
        _add_component(cells, k, start, stop)


@kernel
def differentiate(cells: Cells) -> None:
    """Differentiate sum w p, where w = `ratios`, in the choice values and the components, with Q fixed.

    The module's docstring has the derivative in mu_kd, which is also that in v_d. The derivative in sigma_k
    is minus the sum of those times log p_k(d).
    """
    v, w, dv, mean = cells.values, cells.ratios, cells.d_values, cells.adjoint  # free until it is solved for
    choices = len(v)
    for k in range(cells.m):
        part, gain = cells.parts[k], cells.weights[k] / cells.scales[k]
        d_weight = d_scale = splat(0.0)
        for x in cells.observed:
            weighted = splat(0.0)
            for d in range(choices):
                weighted = fma(load(part, (d, x)), load(w, (d, x)), weighted)
            store(mean, x, weighted)
            d_weight += weighted
        for d in range(choices):
            d_location, mu = splat(0.0), cells.locations[k, d]
            for x in cells.observed:
                slope = load(part, (d, x)) * (load(w, (d, x)) - load(mean, x))
                store(dv, (d, x), fma(slope, gain, load(dv, (d, x))))
                d_location += slope
                d_scale = fma(slope, load(v, (d, x)) + mu - load(part, (choices, x)), d_scale)
            cells.d_locations[k, d] = gain * total(d_location)
        cells.d_weights[k], cells.d_scales[k] = total(d_weight), -gain * total(d_scale) / cells.scales[k]


@kernel
def add_adjoint_terms(cells: Cells) -> None:
    """Add sum_x adjoint(x) dT(x) to the derivatives in each component's weight, locations and scale."""
    v, adjoint = cells.values, cells.adjoint
    choices = len(v)
    for k in range(cells.m):
        part, omega = cells.parts[k], cells.weights[k]
        value = gaps = splat(0.0)
        for x in cells.vectors:
            value = fma(load(adjoint, x), load(part, (choices, x)), value)
        for d in range(choices):
            share, mu = splat(0.0), cells.locations[k, d]
            for x in cells.vectors:
                weighted = load(adjoint, x) * load(part, (d, x))
                share += weighted
                gaps = fma(weighted, load(v, (d, x)) + mu - load(part, (choices, x)), gaps)
            cells.d_locations[k, d] += omega * total(share)
        cells.d_weights[k] += total(value)
        cells.d_scales[k] -= omega * total(gaps) / cells.scales[k]


@kernel
def set_couplings(cells: Cells) -> None:
    """Set each component's coupling to -1, as a logit's Hessian is (diag p - p p') / sigma. See `Family`."""
    for k in range(cells.m):
        fill(cells.parts[k][len(cells.values) + 1], -1.0)


@kernel
def scale_factor(cells: Cells) -> float:
    """Return log(choices) / E max_d of the centred shocks. It is 1 for the logit, and favours no choice.

    The caller must have centred the mixture. At choice values of zero, Emax is that expected maximum.
    """
    for d in range(len(cells.values)):
        fill(cells.values[d], 0.0)
    cells.emax_pass(0, WIDTH)
    return math.log(len(cells.values)) / cells.emax[0]


class LogitMixture(ShockMixture):
    """Shocks as a mixture of logits, with one on every choice: the family "logit".

    In each period one component k is drawn, with probability weights[k]. Then each choice d has the shock

        locations[k, d] + scales[k] * G[d],

    where the G are independent standard Gumbel variables, less their mean. One component with locations of
    zero and a scale of one is the dynamic logit.

    Args:
        weights: (m,), not negative, with a sum of one.
        locations: (m, choices), each component's mean for every choice.
        scales: (m,), positive.

    Attributes:
        weights, locations, scales: the same, as read-only arrays.

    Example:
        >>> model, theta = parddc.rust(states=10), [3.0, -0.3]
        >>> one = parddc.LogitMixture(weights=[1], locations=[[0, 0]], scales=[1])
        >>> print(abs(parddc.solve(model, theta, one).ccp - parddc.solve(model, theta).ccp).max() < 1e-8)
        True
    """


FAMILY = Family(
    emax_pass,
    differentiate,
    add_adjoint_terms,
    set_couplings,
    scale_factor=scale_factor,
    mixture=LogitMixture,
    scaled_by=slice(None),
    nests_logit=True,
)
