"""Checks the frequencies and the histories at one fitted point, and words what the checks find."""

import json
from typing import NamedTuple

import numpy as np

from parddc.data.observed import Data
from parddc.inference.diagnostics.findings import Finding
from parddc.inference.diagnostics.fitted_point import LEVEL, FittedPoint
from parddc.inference.diagnostics.frequencies import FrequencyCheck, check_frequencies
from parddc.inference.diagnostics.histories import HistoryCheck, check_histories
from parddc.model.model import Model
from parddc.model.parts.hidden_types import MOST_TYPES

ADD_FEATURES = "Add features or state variables that set those states apart"
_CLEAR_SCORE = 2.33  # the normal quantile of a one-sided test at 1%
_ADD_PAST = "add earlier choices to the state"


def p_value_in_words(p_value: float) -> str:
    """Return a p-value as a sentence quotes it. The tests' approximations do not reach far into the tail."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def _more_types(model: Model) -> list[str]:
    """Return the advice on hidden types that this model has not yet taken, if there is any."""
    if model.players:  # a game cannot have hidden types
        return ["add what sets markets apart to the shared variables"]
    if not model.types:
        return ['let units differ by hidden types (hidden = "...")']
    return [f"add a value of {model.hidden}"] if len(model.types.values) < MOST_TYPES else []


def _explanation(model: Model, check: HistoryCheck) -> tuple[str, list[str]]:
    """Return why the histories are rejected, and the remedies, likeliest first.

    `shares_by` lists the variables of a unit's first state on which the types' shares depend. Shares that
    ignore such a variable also leave persistence, so they are mended before a type is added.
    """
    shares_by = f"set shares_by = {json.dumps([*model.shares_by, check.variable], ensure_ascii=False)}"
    if check.first_state_p_value <= check.persistence_p_value:
        return f"a unit's first value of {check.variable} tells of its hidden type", [shares_by]
    if -check.lags > max(check.totals, 0):
        return "they repeat their recent choices less often than it predicts", [_ADD_PAST]
    persist = "their choices persist more than it predicts"
    if check.first_state_p_value < LEVEL:
        return persist, [shares_by, *_more_types(model)]
    if check.totals < _CLEAR_SCORE:  # this persistence may fade, which that of types does not
        return persist, [_ADD_PAST, *_more_types(model)]
    return persist, [*_more_types(model), _ADD_PAST]


class FitCheck(NamedTuple):
    """Holds both checks of one fitted point of a model."""

    model: Model
    frequencies: FrequencyCheck
    histories: HistoryCheck

    def frequency_finding(self, subject: str, remedy: str = f"{ADD_FEATURES}.") -> Finding | None:
        """Return the warning on the choice frequencies, if the data reject them."""
        check = self.frequencies
        if not check.rejects:
            return None
        p_value = p_value_in_words(check.p_value)
        if check.unknown_weights:
            p_value = "by far more than chance, unless the counts overstate the sample"
        message = f"{subject} misses the choice frequencies ({p_value}), most of all at {check.worst}."
        return Finding("fit", "warning", message, remedy)

    def history_finding(self, subject: str) -> Finding | None:
        """Return the warning on the histories, if the data reject them."""
        if not self.histories.rejects:
            return None
        reason, remedies = _explanation(self.model, self.histories)
        remedy = ", or ".join(remedies)
        message = (
            f"{subject} misses the units' histories ({p_value_in_words(self.histories.p_value)}): {reason}."
        )
        return Finding("histories", "warning", message, f"{remedy[0].upper()}{remedy[1:]}.")


def check_fit(model: Model, data: Data, ccp: np.ndarray, theta: np.ndarray) -> FitCheck:
    """Check the choice probabilities `ccp`, which must be valid in the visited states of every type."""
    point = FittedPoint(model, data, ccp, theta)
    return FitCheck(model, check_frequencies(point), check_histories(point))


def fit_findings(model: Model, data: Data, ccp: np.ndarray, theta: np.ndarray, subject: str) -> list[Finding]:
    """Return the warnings on a fit whose shocks were held to one shape. `subject` is such as "The logit"."""
    check = check_fit(model, data, ccp, theta)
    remedy = f"{ADD_FEATURES}, unless shocks of another shape fit them."
    findings = (check.frequency_finding(subject, remedy), check.history_finding(subject))
    return [finding for finding in findings if finding]
