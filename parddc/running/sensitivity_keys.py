"""Makes the hash by which the folder of an analysis knows that a quantity still means the same.

A quantity that release 0.1 could state keeps the hash that it had there, so that its stored ends still serve.
"""

from dataclasses import fields
from typing import Any

import numpy as np

from parddc.inference.sensitivity.question import Question, TiltedPoint
from parddc.inference.sensitivity.searcher import Searcher
from parddc.outcomes.declared import Declared
from parddc.outcomes.expectations.values import ValueTable
from parddc.store.code_digest import code_digest
from parddc.store.sensitivity import digest
from parddc.support.words import plain

# The keywords of the outcomes of release 0.1. Any other counts only if it is given, and with its name.
_RELEASED_KEYWORDS = {
    *("choice", "choices", "factor", "numerator", "denominator", "per"),
    *("state", "start", "until", "weights", "period", "periods"),
}


def _of_value(value: Any) -> Any:
    """Return one keyword's value in a form whose text says all about it."""
    if isinstance(value, ValueTable):
        return digest(*(getattr(value, field.name) for field in fields(value)))
    return plain(value)


def _of_declared(outcome: Any, question: Question) -> list[Any]:
    """Return all that a declared outcome says, with the part of the sample that it is over."""
    keywords = {field.name: _of_value(getattr(outcome, field.name)) for field in fields(outcome)}
    parts = [outcome.kind, *(value for key, value in keywords.items() if key in _RELEASED_KEYWORDS)]
    parts += [
        (key, value) for key, value in keywords.items() if key not in _RELEASED_KEYWORDS and value is not None
    ]
    if (part := outcome.sample_part()) and (sample := question.estimands.sample):
        parts += sample.rows.get(part, ())
    return parts


def _at_two_points(question: Question, name: str) -> list[str | None]:
    """Return a quantity's values at two fixed points, to seven digits, or None where it has none.

    The first is the logit's fit. The second has other parameters and shocks, which are arbitrary.
    """
    searcher, locations = Searcher(question), question.support.locations
    values = []
    for size in (0, 1):
        t = np.linalg.lstsq(question.axes, 0.1 * size * question.theta)[0]
        trial = searcher.fresh(name, 1).evaluate(TiltedPoint(t, size * np.sin(locations[1] - locations[0])))
        values.append(f"{trial.value:.7g}" if trial else None)
    return values


def meaning_of(question: Question, name: str) -> str:
    """Return a hash of what a quantity is. Python code is known by its content and by two of its values."""
    estimands = question.estimands.only_for(name)
    parts: list[Any] = []
    for scenario in estimands.scenarios.values():
        parts += [scenario.model, scenario.factors, scenario.shifts]
        if scenario.is_timed:
            parts += [scenario.after, scenario.lasts]
    if len(estimands.outcomes) > 1:
        parts += estimands.outcomes
    for outcome in estimands.outcomes.values():
        if isinstance(outcome, Declared):
            parts += _of_declared(outcome, question)
        else:
            # The code comes last, when it has made any imports of its own.
            parts += [*_at_two_points(question, name), code_digest(outcome)]
    return digest(name, *parts)
