"""Fits the dynamic logit to a user's data, and logs what a reader of the fit must know."""

import logging
from typing import Any

import numpy as np

from parddc.data.histories import Observed
from parddc.inference.logit.problem import LogitProblem
from parddc.inference.logit.result import LogitFit
from parddc.model.model import Model
from parddc.support.words import Caution


def moves_note(model: Model, loglik_of_choices: float) -> str:
    """Return what a reader must know of a log-likelihood that includes moves."""
    return (
        f"This model's log-likelihood includes the moves that depend on {model.hidden}, so it cannot be "
        "compared with one that includes other moves, or none. For the choices alone, the logit's is "
        f"{loglik_of_choices:.3f}."
    )


def fit_logit(model: Model, data: Any, **keys: Any) -> LogitFit:
    """Fit the model with logit shocks by maximum likelihood. A failed fit logs a warning.

    With hidden types it tries several starts, and warns too if they end at different maxima.

    Args:
        model: a `Model`. Its transitions are taken as known, and its `known` coefficients are held.
        data: counts in `model.shape`, a DataFrame, a path, or what `read_data` returned.
        **keys: for a DataFrame or a path, those of `read_data`: id, period, state, choice, count, weight,
            rescale_weights, cluster, sheet, encoding, decimal, first_state, first_choice, labels,
            first_period, period_step, date_format, missing, missing_values, repeated, impossible_moves,
            alternative, header and read_as.

    Returns:
        A `LogitFit`, with the estimates `theta`, their errors `se`, and whether it `converged`.

    Example:
        >>> model = parddc.rust(states=10, discount=0.9)
        >>> fit = parddc.fit_logit(model, 50 * parddc.solve(model, [3.0, -0.3]).ccp)
        >>> fit.converged, fit.theta.round(3).tolist()
        (True, [3.0, -0.3])
    """
    if isinstance(data, np.ndarray) and not keys:
        observed: Observed = data
    else:
        from parddc.data.reading import with_data  # loads pandas

        model, data = with_data(model, data, **keys)
        observed = data.observed
    problem = LogitProblem(model, observed)
    fit = problem.fit()
    logger = logging.getLogger("parddc")
    if problem.includes_moves:
        logger.warning("%s", moves_note(model, problem.loglik_of_choices(fit)))
    for note in (*fit._notes, *fit._rival_notes()):
        logger.log(logging.WARNING if isinstance(note, Caution) else logging.INFO, note)
    if fit.problem:
        logger.warning(fit.problem)
    return fit
