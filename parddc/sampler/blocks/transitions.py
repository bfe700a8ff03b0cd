"""Unknown transition probabilities, as Gamma variables that are normalised within groups."""

import math
from functools import partial

import numpy as np

from parddc.jit.cache import kernel
from parddc.jit.structs import Indices, Struct, Vector, indices, zeros
from parddc.linear.matrices.transitions import set_probabilities
from parddc.model.transitions.prior import KNOWN
from parddc.sampler.blocks.block import ParameterBlock
from parddc.sampler.chain import Chain
from parddc.sampler.settings import Settings
from parddc.sampler.target import Target
from parddc.sampler.variates import log_gamma


class Probabilities(Struct):
    """The Gamma variables of a chain, and the terms of the transitions that their probabilities make."""

    chain: Chain
    log_gammas: Vector
    concentrations: Vector
    groups: Indices  # where each group of variables starts, and where the last ends
    probabilities: Vector  # and a last one, which is 1 and stands for any law that is known
    shares: Vector  # each term's constant factor
    factors: Indices  # of each term in turn, as many for each
    terms: Vector
    column: int  # the block's first in a recorded row


@kernel
def set_transitions(unknown: Probabilities, log_gammas: Vector) -> None:
    """Give the solver the transitions that these log Gamma variables imply.

    A probability p is a variable over its group's sum. A *term* of the transitions is its share times the
    product of p at its `factors`, of which it has one for each law.
    """
    p = unknown.probabilities
    for group in range(len(unknown.groups) - 1):
        first, last = unknown.groups[group], unknown.groups[group + 1]
        top, total = -math.inf, 0.0
        for i in range(first, last):
            top = max(top, log_gammas[i])
        for i in range(first, last):
            p[i] = math.exp(log_gammas[i] - top)
            total += p[i]
        for i in range(first, last):
            p[i] /= total
    terms, factors = unknown.terms, unknown.factors
    laws = len(factors) // len(terms)
    for term in range(len(terms)):
        terms[term] = unknown.shares[term]
        for i in range(term * laws, (term + 1) * laws):
            terms[term] *= p[factors[i]]
    set_probabilities(unknown.chain.problem.system.transitions, terms)


@kernel
def _restore(unknown: Probabilities) -> None:
    """Give the solver the transitions of the chain's own variables."""
    set_transitions(unknown, unknown.log_gammas)


@kernel
def _draw(unknown: Probabilities) -> None:
    """Draw the variables from their Gamma distributions, and give the solver their transitions."""
    for i in range(len(unknown.log_gammas)):
        unknown.log_gammas[i] = log_gamma(unknown.chain.stream, unknown.concentrations[i])
    _restore(unknown)


@kernel
def _record(unknown: Probabilities, point: Vector, m: int, row: Vector) -> None:
    """Write the probabilities into a recorded row."""
    _restore(unknown)
    for i in range(len(unknown.log_gammas)):
        row[unknown.column + i] = unknown.probabilities[i]


class TransitionBlock(ParameterBlock):
    """The probabilities of all sampled laws, end to end. Only `RenewalMove` changes them."""

    def __init__(self, target: Target, settings: Settings) -> None:
        self._prior = target.model.transition_prior
        self.width = self.variables = len(self._prior.concentration) if self._prior else 0

    def kernels(self, chain: Chain, variables: np.ndarray) -> dict[str, partial]:
        if self._prior is None:
            return {}
        shares, factors = self._prior.products()
        self.unknown = own = Probabilities(
            chain=chain,
            log_gammas=variables,
            concentrations=self._prior.concentration.copy(),
            groups=indices(self._prior.groups),
            probabilities=np.ones(self.width + 1),
            shares=shares.copy(),
            factors=indices(np.where(factors == KNOWN, self.width, factors).ravel()),
            terms=zeros(len(shares)),
            column=self.columns.start,
        )
        return {
            "restores": partial(_restore, own),
            "draws": partial(_draw, own),
            "records": partial(_record, own),
        }

    def unpack(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        return {"transition_probabilities": columns}
