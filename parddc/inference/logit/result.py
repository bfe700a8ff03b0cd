"""Holds the result of a logit fit."""

from dataclasses import dataclass, field

import numpy as np

from parddc.inference.logit.rivals import Rival, rival_note


@dataclass(frozen=True, eq=False)
class LogitFit:
    """The dynamic logit's maximum likelihood estimates. Errors take the transitions as known.

    Attributes:
        parameters: their names.
        theta: the estimates, in that order.
        se: standard errors from the Hessian: zero for known coefficients, and NaN where none exists.
        covariance: the estimates' covariance matrix, likewise.
        loglik: the log-likelihood at `theta` of the choices, of any measurements, and of any moves that
            depend on a hidden type.
        converged: whether the likelihood has one finite maximum, and the fit reached it.
        problem: if not, the reason in words; otherwise None.
        undetermined: the names of the parameters whose values then mean nothing.
        solutions: a row for `theta`, and one for each other maximum along a `Parameter` that the data do not
            reject at 1%. With hidden types, one for each other maximum within the joint 95% likelihood-ratio
            region too.
    """

    parameters: tuple[str, ...]
    theta: np.ndarray
    se: np.ndarray
    loglik: float
    covariance: np.ndarray = field(repr=False)
    problem: str | None
    undetermined: tuple[str, ...]
    _collinear: bool = field(default=False, repr=False)  # the problem is that the maximum is not unique
    _notes: tuple[str, ...] = field(default=(), repr=False)  # on the starts, and on the labels of types
    solutions: np.ndarray = field(default_factory=lambda: np.empty((0, 0)), repr=False)
    _rivals: tuple[Rival, ...] = field(default=(), repr=False)  # the other maxima of a model with types

    @property
    def converged(self) -> bool:
        """Whether the likelihood has one finite maximum, and the fit reached it."""
        return self.problem is None

    def _rival_notes(self) -> list[str]:
        """Say how the parameters differ at each other maximum that fits about as well."""
        here, errors = (dict(zip(self.parameters, x, strict=True)) for x in (self.theta, self.se))
        return [
            rival_note(self.loglik - loglik, dict(zip(self.parameters, theta, strict=True)), here, errors)
            for loglik, theta in self._rivals
        ]
