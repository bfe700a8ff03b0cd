"""Computes the likelihood in jitted 64-bit JAX with implicit differentiation, and the prior given m.

Newton's method runs outside of automatic differentiation. One more step, with the last factors held
constant, then carries the gradient, so reverse mode costs a single transposed solve. JAX's own `exp1`
iterates and is many times slower than the two Chebyshev series used here.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg, stats
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from parddc.sampler.target import Target

jax.config.update("jax_enable_x64", True)


def _series(function: Any, low: float, high: float) -> Any:
    """Return the polynomial that interpolates a function at the Chebyshev points of an interval."""
    fit = Chebyshev.interpolate(function, 16, [low, high]).convert(kind=Polynomial, domain=[low, high])
    return lambda x: jnp.polyval(fit.coef[::-1], (2 * x - low - high) / (high - low), unroll=32)


_ein_over_t = _series(lambda t: (special.exp1(t) + np.log(t) + np.euler_gamma) / t, 0, 4)
_e1_tail = _series(lambda x: special.exp1(1 / x) * np.exp(1 / x) / x, 1 / 40, 1 / 4)


@jax.custom_jvp
def _ein(log_t: Any) -> Any:
    """Return Ein(t) = E1(t) + log t + Euler's constant."""
    t = jnp.exp(jnp.minimum(log_t, 40.0))
    tail = log_t + np.euler_gamma + jnp.exp(-t) / t * _e1_tail(1 / jnp.clip(t, 4, 40))
    return jnp.where(t < 4, t * _ein_over_t(jnp.minimum(t, 4)), tail)


_ein.defjvps(lambda change, _, log_t: -change * jnp.expm1(-jnp.exp(jnp.minimum(log_t, 40.0))))


def _log_normals(rows: Any, x: Any) -> Any:
    """Return the log density of independent x under a mixture with rows (weight, mean, sd)."""
    weights, means, sds = np.array(rows).T
    return jax.nn.logsumexp(stats.norm.logpdf(x[..., None], means, sds) + np.log(weights), axis=-1).sum()


class JaxPosterior:
    """Evaluates a posterior at points in the sampler's coordinates.

    Choice 0 must be available everywhere, and the others in every period as in the first.
    """

    def __init__(self, target: Target, tolerance: float) -> None:
        self.target, self.tolerance, model = target, tolerance, target.model
        if model.horizon:  # each state's few next states, and their discounted chances
            dense = model.discount * np.stack([matrix.toarray() for matrix in model.transitions], axis=1)
            self.next = np.argsort(-dense)[..., : np.count_nonzero(dense, axis=-1).max()]
            self.chances = np.take_along_axis(dense, self.next, -1)
        elif model.discount:
            self.g = jnp.array(model.discount * np.stack([matrix.toarray() for matrix in model.transitions]))
        self.size = model.n_choices + 2 - target.family.unshocked
        self.offsets = model.features @ target.theta(np.zeros((1, len(target.free))))[0]
        self.features = model.features[..., [model.parameters.index(name) for name in target.free]]

    def unpack(self, point: Any) -> tuple[Any, Any, Any, Any]:
        """Return the free parameters, weights, locations and scales."""
        head = 1 + len(self.target.free)
        parts = point[head:].reshape(-1, self.size)
        return point[1:head], jax.nn.softmax(parts[:, 0]), parts[:, 2:], jnp.exp(point[0] + parts[:, 1])

    def _bellman(self, point: Any, q: Any) -> tuple[Any, Any]:
        return self._emax(point, self.offsets + self.features @ self.unpack(point)[0] + (self.g @ q).T)

    def _emax(self, point: Any, v: Any) -> tuple[Any, Any]:
        """Return Emax and the choice probabilities at the values v (state, choice)."""
        _, weights, locations, scales = self.unpack(point)
        available = self.target.model.available.reshape(-1, *v.shape)[0]
        if not self.target.family.unshocked:
            z = jnp.where(available, (v + locations[:, None]) / scales[:, None, None], -1e30)
            logs = jax.nn.logsumexp(z, axis=2)
            return (weights * scales) @ logs, jnp.tensordot(weights, jnp.exp(z - logs[..., None]), 1)
        z = (v[:, 1:] - v[:, :1] + locations[:, None]) / scales[:, None, None]
        z = jnp.where(available[:, 1:], z, -1e30)
        log_t = jax.nn.logsumexp(z, axis=2) - np.euler_gamma
        t = jnp.exp(jnp.minimum(log_t, 40.0))[..., None]
        p = jnp.concatenate([jnp.exp(-t), jax.nn.softmax(z, axis=2) * -jnp.expm1(-t)], axis=2)
        return v[:, 0] + (weights * scales) @ _ein(log_t), jnp.tensordot(weights, p, 1)

    def _by_induction(self, point: Any) -> Any:
        """Return the choice probabilities, where there is no terminal value."""
        payoffs = self.offsets + self.features @ self.unpack(point)[0]
        if not self.target.model.horizon:
            return self._emax(point, payoffs)[1]

        def period(later: Any, payoff: Any) -> Any:
            return self._emax(point, payoff + (self.chances * later[self.next]).sum(axis=-1))

        return jax.lax.scan(period, jnp.zeros(payoffs.shape[1]), payoffs, reverse=True)[1]

    def log_likelihood(self, point: Any, start: Any) -> tuple[Any, Any]:
        """Return the log-likelihood, and Q for the next start."""
        model, seen = self.target.model, self.target.counts > 0
        if model.horizon or not model.discount:
            return self.target.counts[seen] @ jnp.log(self._by_induction(point)[seen]), start
        held, n = jax.lax.stop_gradient(point), len(start)
        tolerance = self.tolerance * self.unpack(held)[3].min()

        def unsolved(state: Any) -> Any:
            q, step, _, count = state
            return (jnp.ptp(step) > tolerance + 1e-13 * jnp.abs(q).max()) & (count < 50)

        def newton(state: Any) -> Any:
            q = state[0]
            emax, ccp = self._bellman(held, q)
            factors = linalg.lu_factor(
                jnp.eye(n) - sum(p[:, None] * g for p, g in zip(ccp.T, self.g, strict=True))
            )
            step = linalg.lu_solve(factors, emax - q)
            return q + step, step, factors, state[3] + 1

        blank = (jnp.zeros((n, n)), jnp.zeros(n, jnp.int32))
        q, _, factors, _ = jax.lax.while_loop(unsolved, newton, (start, jnp.arange(n) * 1e9, blank, 0))
        q = q + linalg.lu_solve(factors, self._bellman(point, q)[0] - q)
        return self.target.counts[seen] @ jnp.log(self._bellman(point, q)[1][seen]), q

    def along_path(self) -> Any:
        """Return a jitted function that gives a row of the log-likelihood and its gradient for each point."""
        evaluate = jax.value_and_grad(self.log_likelihood, has_aux=True)

        def step(q: Any, point: Any) -> Any:
            (loglik, q), gradient = evaluate(point, q)
            return q, jnp.append(loglik, gradient)

        return jax.jit(lambda points: jax.lax.scan(step, jnp.zeros(self.target.model.n_states), points)[1])

    def log_prior(self, point: Any) -> Any:
        """Return the log prior, up to a constant."""
        prior, free = self.target.prior, self.target.free
        parts = point[1 + len(free) :].reshape(-1, self.size)
        total = (prior.concentration / len(parts) * parts[:, 0] - jnp.exp(parts[:, 0])).sum()
        total += _log_normals(prior.log_scale, parts[:, 1]) + _log_normals(prior.location, parts[:, 2:])
        heads = [prior.log_common_scale, *(prior.parameters[name] for name in free)]
        return total + sum(_log_normals(rows, point[i]) for i, rows in enumerate(heads))
