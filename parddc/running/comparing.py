"""Provides `parddc.compare`, and decides which numbers its table has, and when the fits may be ranked.

`columns` holds each fit's numbers by its heading, and the functions named `_add_...` fill it in place. A
fit's *entries* are the units or rows that its log-likelihood is a sum over.
"""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.inference.predictions.comparison import (
    LEAST_DRAWS,
    differences_from_best,
    independent_groups,
    joint_scores_by_entry,
    leave_one_out,
    scores_by_entry,
)
from parddc.inference.predictions.entries import Entries, Sample, difference, entries_of, measured_difference
from parddc.report.fits.comparison import STATISTICS, Comparison, uncertainty_note
from parddc.running.compared_fits import ComparedFit, ComparedLogit, ComparedRun, compared_fit
from parddc.support.checks import as_list, at, check_level
from parddc.support.words import listed, plural, quoted, suggest

MOST_FITS = 50  # ten times what a page holds

Columns = dict[str, dict[str, Any]]  # each fit's numbers, by its name


def _names(fits: Sequence[ComparedFit]) -> str:
    return listed([fit.sample.name for fit in fits])


def _level(fits: Sequence[ComparedFit], level: float | None) -> float:
    """Return the one level of all intervals. A logit summary's were computed when it was made."""
    levels = {fit.summary["level"] for fit in fits if isinstance(fit, ComparedLogit)}
    levels |= set() if level is None else {level}
    if len(levels) > 1:
        raise InputError(
            f"the intervals would have the levels {listed([f'{each:g}' for each in sorted(levels)])}. Give "
            "every logit_summary, and the comparison, the same level."
        )
    return levels.pop() if levels else 0.95


def _usual_rows(fits: Sequence[ComparedFit], columns: Columns, labels: Mapping[str, str]) -> list[str]:
    """Return the parameters and then the main outcomes, with whatever has a label.

    The labelled rows change places among themselves, so that they come in the order of `labels`.
    """
    rows = [name for fit in fits for name in fit.sample.model.parameters]
    for fit in fits:
        column = columns[fit.name]
        left_out = {*fit.details, *column["unchanged"]} - labels.keys()
        rows += [name for name in column["quantities"] if name not in left_out]
    rows = list(dict.fromkeys(rows))
    labelled = iter([name for name in labels if name in rows])
    return [next(labelled) if name in labels else name for name in rows]


def _named_rows(fits: Sequence[ComparedFit], columns: Columns, wanted: Any) -> list[str]:
    """Return the quantities that a user has named. A counterfactual or a path stands for all of its own."""
    known, rows = dict.fromkeys(name for column in columns.values() for name in column["quantities"]), []
    for name in as_list(wanted):
        meant = (
            [name] if name in list(known) else [each for fit in fits for each in fit.estimands.named(name)]
        )
        if not (own := [each for each in meant if each in known]):
            raise InputError(f"quantities: no fit has {quoted(name)}. {suggest(name, known)}")
        rows += own
    return list(dict.fromkeys(rows))


def _checked_labels(labels: Any, columns: Columns) -> Mapping[str, str]:
    """Return the user's labels. Refuse one that is not text, or whose name is no quantity or statistic."""
    if not isinstance(labels, Mapping | None):
        raise InputError(f"labels must be a dictionary from names to text, not {quoted(labels)}.")
    known = dict.fromkeys([*(name for each in columns.values() for name in each["quantities"]), *STATISTICS])
    for name, label in (labels or {}).items():
        if name not in known:
            raise InputError(f"labels: no fit has {quoted(name)}. {suggest(name, known)}")
        if not isinstance(label, str):
            raise InputError(f"labels: that of {quoted(name)} must be text, not {quoted(label)}.")
    return labels or {}


def _first_difference(
    samples: Sequence[Sample], differ: Callable[[Sample, Sample], str | None] = difference
) -> str | None:
    """Return why these are not all the same choices, or by another test the same values, if they are not."""
    return next(filter(None, (differ(samples[0], other) for other in samples[1:])), None)


def _add_differences(columns: Columns, key: str, scores: Sequence[np.ndarray | None]) -> None:
    """Give each fit that has a score its distance from the best, if there are several.

    `scores` has each fit's log scores by independent group, or None. `key` names the statistic.
    """
    if sum(each is not None for each in scores) > 1:
        for column, found in zip(columns.values(), differences_from_best(scores), strict=True):
            if found:
                gap, error = found
                column[f"{key}_difference"] = gap
                column |= {f"{key}_difference_se": error} if error > 0 else {}


def _add_criteria(fits: Sequence[ComparedFit], columns: Columns) -> list[str]:
    """Give each logit that has a maximum its AIC and BIC, and return the notes on them."""
    logits = [fit for fit in fits if isinstance(fit, ComparedLogit) and columns[fit.name]["converged"]]
    for fit in logits:
        column, deviance = columns[fit.name], -2 * fit.loglik_without_moves()
        column["aic"] = deviance + 2 * column["parameters"]
        column["bic"] = deviance + math.log(column["observations"]) * column["parameters"]
    notes = ["The sample size in BIC is the number of choices."] if logits else []
    if any(fit.sample.data.panel and (fit.sample.data.panel.scale != 1).any() for fit in logits):
        notes.append(
            "The likelihood has survey weights, for which the penalties of AIC and BIC do not allow."
        )
    return notes


def _add_leave_one_out(fits: Sequence[ComparedFit], columns: Columns) -> list[str]:
    """Give each run its leave-one-out score, and return the notes on it."""
    if not any(isinstance(fit, ComparedRun) for fit in fits):
        return []
    entries, notes = [fit.entries for fit in fits], []
    groups, scores = independent_groups(entries), []
    what = {"unit": "unit", "observation": "choice", "visited_state": "state"}[entries[0].dimension]
    what = "cluster" if any(each.clusters is not None for each in entries) else what
    for fit in fits:
        found = leave_one_out(fit.folder, fit.entries, groups) if isinstance(fit, ComparedRun) else None
        scores.append(found and found.scores)
        if found:
            columns[fit.name] |= {"loo": float(found.scores.sum()), "loo_unreliable": found.unreliable}
        elif isinstance(fit, ComparedRun):
            notes.append(f"{fit.sample.name} has under {LEAST_DRAWS} draws, too few for leave-one-out.")
        if found and found.unreliable:
            notes.append(
                f"In {fit.sample.name} leave-one-out is unreliable for {found.unreliable:,} of "
                f"{plural(groups.shape[0], what)}, whose Pareto k is above {found.threshold:.2g}."
            )
    _add_differences(columns, "loo", scores)
    is_scored = any(each is not None for each in scores)
    method = f"Leave-one-out omits one {what} at a time, by Pareto-smoothed importance sampling."
    return [method, *notes] if is_scored else notes


def _overlap(fits: Sequence[ComparedFit], held_out: Entries) -> list[str]:
    """Say so if held-out units have the ids of fitted ones, since their score may then be no forecast."""

    def ids(entries: Entries) -> set[str]:
        return set(map(str, entries.labels)) if entries.dimension == "unit" and entries.identified else set()

    shared = ids(held_out) & set().union(*(ids(fit.entries) for fit in fits))
    if not shared:
        return []
    return [f"The fitted data also have {len(shared):,} of the {plural(len(ids(held_out)), 'hold-out id')}."]


def _add_holdout(fits: Sequence[ComparedFit], columns: Columns, holdout: Any) -> list[str]:
    """Give each fit its log score on the same further rows, and return any note on those.

    If all fits read the same measured values there, they get a joint score of choices and values too.
    """
    if isinstance(holdout, Mapping) and set(holdout) != set(columns):
        raise InputError(f"holdout must be one table, or a dictionary with one for each of {_names(fits)}.")
    predictions = []
    for fit in fits:
        with at(f"holdout, for {fit.sample.name}"):
            predictions.append(fit.predicted(holdout[fit.name] if isinstance(holdout, Mapping) else holdout))
    samples = [Sample(fit.sample.name, p.model, p.data) for fit, p in zip(fits, predictions, strict=True)]
    if reason := _first_difference(samples):
        raise InputError(
            f"the fits do not read the same choices from holdout: {reason}. Give them the same rows, with "
            "the same ids and weights."
        )
    entries = [entries_of(sample) for sample in samples]
    groups = independent_groups(entries)
    for column, predicted in zip(columns.values(), predictions, strict=True):
        column |= {
            "holdout": predicted.log_score,
            "holdout_observations": float(predicted.panel.weight.sum()),
        }
    scores = [groups @ scores_by_entry(*pair) for pair in zip(predictions, entries, strict=True)]
    _add_differences(columns, "holdout", scores)
    if samples[0].model.measurements and not _first_difference(samples, measured_difference):
        scores = [
            groups @ joint_scores_by_entry(*each) for each in zip(predictions, samples, entries, strict=True)
        ]
        for column, own in zip(columns.values(), scores, strict=True):
            column["joint_holdout"] = float(own.sum())
        _add_differences(columns, "joint_holdout", scores)
    return _overlap(fits, entries[0])


def _clustering(fits: Sequence[ComparedFit]) -> list[str]:
    """Say what robust errors and intervals take as independent, and whether they allow for first stages."""
    by_kind: dict[str, list[ComparedFit]] = {}
    for fit in fits:
        panel, parts = fit.sample.data.panel, []
        if panel and (panel.clustered_by or panel.has_ids):
            parts.append(f"are clustered by {panel.clustered_by or 'unit'}")
        if fit.has_first_stages:
            parts.append("allow for the estimated transitions")
        by_kind.setdefault(" and ".join(parts) or "take the choices as independent", []).append(fit)
    if len(by_kind) == 1:
        return [f"Those {next(iter(by_kind))}."]
    return [f"In {_names(own)} those {kind}." for kind, own in by_kind.items()]


def _remarks(fits: Sequence[ComparedFit], columns: Columns, rows: Sequence[str], robust: bool) -> list[str]:
    """Return the notes on single columns, for the quantities `rows` that the table shows.

    It also blanks the log-likelihood of the choices, if in every fit that is the whole log-likelihood.
    """
    notes = []
    for fit in fits:
        column, name = columns[fit.name], fit.sample.name
        shown = {row: column["quantities"][row] for row in rows if row in column["quantities"]}
        if not column["converged"]:
            lack = (
                "likelihood has no single finite maximum" if fit.kind == "logit" else "run has not converged"
            )
            notes.append(f"In {name} the {lack}.")
        if rivals := [f"{loglik:,.2f}" for loglik in column.get("other_maxima", ())]:
            notes.append(f"In {name} the likelihood has other maxima nearly as high, at {listed(rivals)}.")
        if any(entry["known"] for entry in shown.values()):
            notes.append("A value with nothing under it is held, and not estimated.")
        if robust and any(entry["interval"] and not entry["robust"] for entry in shown.values()):
            plain = [row for row, entry in shown.items() if entry["interval"] and not entry["robust"]]
            varying = [row for row in plain if len(set(shown[row]["interval"])) > 1]
            notes += [f"In {name} what is under {listed(varying)} is not robust."] if varying else []
    if moving := [fit for fit in fits if fit.includes_moves]:
        notes.append(
            f"The log-likelihood of {_names(moving)} includes moves that depend on a hidden type. All other "
            "measures of fit leave those out."
        )
    if measuring := [fit for fit in fits if fit.sample.model.measurements]:
        names = dict.fromkeys(each.name for fit in measuring for each in fit.sample.model.measurements)
        whose = "" if len(measuring) == len(fits) else f" of {_names(measuring)}"
        notes.append(f"The log-likelihood{whose} covers {listed(list(names))} as well as the choices.")
        if any("holdout" in column for column in columns.values()):
            notes.append("The hold-out log score is of the choices alone.")
    if not (moving or measuring):
        for column in columns.values():
            column["loglik_of_choices"] = None
    if any(fit.kind == "run" for fit in fits):
        notes.append("A posterior's log-likelihood is its mean over the draws.")
    return list(dict.fromkeys(notes))


def _compare(
    given: Mapping[Any, Any],
    labels: Any,
    holdout: Any,
    quantities: Any,
    uncertainty: str | None,
    robust: bool,
    level: float | None,
) -> dict[str, Any]:
    """Return the dictionary of `Comparison.to_dict`. The arguments are those of `compare`."""
    fits = [compared_fit(name, fit, level) for name, fit in given.items()]
    kinds, level = {fit.kind for fit in fits}, _level(fits, level)
    columns = {fit.name: {"kind": fit.kind} | fit.numbers(level, robust) | fit.sizes() for fit in fits}
    labels = _checked_labels(labels, columns)
    rows = (
        _usual_rows(fits, columns, labels) if quantities is None else _named_rows(fits, columns, quantities)
    )
    uncertainty = uncertainty or ("interval" if "run" in kinds else "error")

    samples = [fit.sample for fit in fits]
    if reason := _first_difference(samples) or _first_difference(samples, measured_difference):
        ranking = [f"The fits are of different data, so their log-likelihoods are not ranked: {reason}."]
        logging.getLogger("parddc").warning("%s", ranking[0])
    else:
        ranking = _add_criteria(fits, columns) + _add_leave_one_out(fits, columns)
    if holdout is not None:
        ranking += _add_holdout(fits, columns, holdout)
    if any(key.endswith("_difference_se") for column in columns.values() for key in column):
        ranking.append("Under a difference of scores is its standard error, from pairs of the same choices.")

    errors = {fit.summary["errors"] for fit in fits if isinstance(fit, ComparedLogit)}
    notes = [
        uncertainty_note(
            {fit.sample.name: fit.kind for fit in fits}, uncertainty == "error", robust, level, errors
        )
    ]
    notes += _clustering(fits) if robust else []
    notes += [*_remarks(fits, columns, rows, robust), *ranking]
    shown = [key for key in STATISTICS if any(column.get(key) is not None for column in columns.values())]
    return {
        "level": level,
        "uncertainty": uncertainty,
        "ranked": reason is None,
        "labels": {name: labels.get(name, name) for name in rows},
        "statistics": {
            key: STATISTICS[key][0] if key in rows else labels.get(key, STATISTICS[key][0]) for key in shown
        },
        "fits": columns,
        "notes": notes,
    }


def compare(
    fits: Mapping[str, Any],
    *,
    labels: Mapping[str, str] | None = None,
    holdout: Any = None,
    quantities: str | Sequence[str] | None = None,
    uncertainty: str | None = None,
    robust: bool = True,
    level: float | None = None,
) -> Comparison:
    """Set fits side by side: their estimates, how well they fit, and their samples' sizes.

    A logit gets AIC and BIC, and a run gets leave-one-out. Those are left out unless all fits are of the same
    choices, which are paired by id or, without ids, by row.

    Args:
        fits: for each column's heading, what `logit_summary`, `fit_logit` or `sample` returned, or the path
            of a run.
        labels: the text to print for a quantity, or for a statistic such as "loglik" or "units", by name.
            Labelled quantities are always shown, and in this order.
        holdout: rows on which to score every fit, as for `predict`, or a dictionary with each fit's.
        quantities: a name or a list of them, to show only those and in that order. By default the
            parameters, the outcomes and their changes are shown, but no points of paths or curves.
        uncertainty: what stands under an estimate: an "interval" or a standard "error". By default intervals
            if any fit is a run, and otherwise errors.
        robust: whether those allow for clusters, weights and estimated transitions.
        level: the probability of the intervals; by default that of the logit summaries, or else 0.95.

    Returns:
        A `Comparison`, which prints as the table and has `render` for LaTeX, CSV and HTML.

    Example:
        >>> model = parddc.rust(states=10, discount=0.9)
        >>> panel = parddc.simulate(model, [3.0, -0.3], units=20, periods=30)
        >>> fits = {"Patient": model, "Myopic": model.replace(discount=0)}
        >>> fits = {name: parddc.logit_summary(each, panel) for name, each in fits.items()}
        >>> "Mileage" in parddc.compare(fits, labels={"theta1": "Mileage"}).render("latex")
        True
    """
    with at("compare"):
        if not (isinstance(fits, Mapping) and 0 < len(fits) <= MOST_FITS):
            raise InputError(f'give a dictionary of 1 to {MOST_FITS} fits by heading, as in {{"(1)": fit}}.')
        if wrong := [name for name in fits if not isinstance(name, str)]:
            raise InputError(f"a column's heading must be text, not {quoted(wrong[0])}.")
        if uncertainty not in (None, "interval", "error"):
            raise InputError(f'uncertainty must be "interval" or "error", not {quoted(uncertainty)}.')
        if not isinstance(robust, bool):
            raise InputError(f"robust must be True or False, not {quoted(robust)}.")
        if level is not None:
            check_level(level)
        return Comparison(_compare(fits, labels, holdout, quantities, uncertainty, robust, level))
