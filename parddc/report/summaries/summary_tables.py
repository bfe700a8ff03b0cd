"""Makes the tables of a run's summary.

`summary` is the dictionary of `Summary.to_dict`, and `q` is one entry under its "quantities".
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from parddc.inference.diagnostics.convergence import ESS_A_CHAIN, ESS_TARGET, LEAST_DRAWS, RHAT_TARGET
from parddc.inference.robust.notes import summary_widening_notes
from parddc.inference.sets.stored import LEGEND
from parddc.model.labels import GENERAL_QUANTITIES
from parddc.outcomes.remarks import unchanged_notes
from parddc.report.formats.intervals import (
    SETS,
    interval,
    level_text,
    robust_ends,
    robust_set_interval,
    set_interval,
)
from parddc.report.formats.tables import Cell, Interval, Table
from parddc.report.summaries.answers import tabled
from parddc.support.words import percent, plural

_VERDICTS = {
    "constant": "the same in every draw, so there is nothing to diagnose.",
    "undefined": "missing or infinite in some draws, so it is not summarised.",
    "short": f"the run is too short to diagnose, with fewer than {LEAST_DRAWS} draws a chain.",
    "stuck": "the chains stand still at different values.",
    "unmixed": f"R-hat is not below {RHAT_TARGET}, so the chains disagree.",
    "imprecise": f"the run is too short, needing {ESS_TARGET} effective draws, and {ESS_A_CHAIN} a chain.",
}
_MOST_M_COLUMNS = 12  # with more values of m, their table is turned on its side to fit a terminal


def _posterior_table(summary: Mapping[str, Any]) -> Table:
    """Return the table of moments, HPD intervals and convergence diagnostics."""
    rows: list[list[Cell]] = []
    for name, q in tabled(summary).items():
        ends = [int(end) for end in q["hpd"]] if name == "m" and q["hpd"] else q["hpd"]
        diagnostics = q["mcse"], q["rhat"], q["ess_bulk"], q["ess_tail"]
        verdict = "" if q["verdict"] == "ok" else q["verdict"]
        rows.append([name, q["mean"], q["sd"], interval(ends), *diagnostics, verdict])
    hpd = f"{level_text(summary['level'])} HPD"
    columns = ["quantity", "mean", "sd", hpd, "MC error", "R-hat", "bulk ESS", "tail ESS", ""]
    notes = [f"{word}: {text}" for word, text in _VERDICTS.items() if any(row[-1] == word for row in rows)]
    if not notes:
        columns, rows = columns[:-1], [row[:-1] for row in rows]
    formats = {"MC error": ".2g", "R-hat": ".3f", "bulk ESS": ".0f", "tail ESS": ".0f"}
    return Table(columns, rows, "Posterior", notes, formats)


def _robust_table(summary: Mapping[str, Any], after_answers: bool = False) -> Table:
    """Return the intervals to report, with no rows if none is robust.

    If it comes `after_answers`, those have already said what the intervals allow for.
    """
    rows: list[list[Cell]] = []
    for name, q in tabled(summary).items():
        if name not in GENERAL_QUANTITIES:
            logit = q["logit"] or {}
            of_logit = logit.get("estimate"), interval(robust_ends(logit))
            sets = [robust_set_interval(q)] if summary["has_sets"] else []
            rows.append([name, *of_logit, q["median"], interval(robust_ends(q)), *sets])
    columns = ["quantity", "logit", "logit interval", "median", "posterior interval"]
    if summary["has_sets"]:
        columns.append("likelihood set")
    notes = [LEGEND] if any(isinstance(row[-1], Interval) and any(row[-1].marks) for row in rows) else []
    if not after_answers:
        notes += summary["design"]
    notes += summary_widening_notes(summary["quantities"])
    if summary["restriction"] and summary["has_sets"]:
        notes.append(f"The likelihood set is only that of {summary['restriction']}.")
    shown = any(isinstance(cell, Interval) for row in rows for cell in row)
    return Table(columns, rows if shown else [], f"Robust {level_text(summary['level'])} intervals", notes)


def _interval_table(summary: Mapping[str, Any], with_means: bool) -> Table:
    """Return the plain intervals, with the credible sets if there are any, over the summary's notes."""
    rows: list[list[Cell]] = []
    for name, q in tabled(summary).items():
        if name not in GENERAL_QUANTITIES:
            logit = q["logit"] or {}
            of_logit = logit.get("estimate"), interval(logit.get("ci"))
            mean = [q["mean"]] if with_means else []
            sets = [set_interval(q, kind) for kind in SETS]
            rows.append([name, *of_logit, *mean, interval(q["hpd"]), *sets])
    mean_column = ["posterior mean"] if with_means else []
    columns = ["quantity", "logit", "logit interval", *mean_column, "HPD interval"]
    above = _robust_table(summary)
    shown = above.notes if above.rows else ()
    notes = [note for note in summary["notes"] if note not in shown]
    notes += unchanged_notes(summary["unchanged"])
    if summary["ellipsoid_share"] is not None:
        notes.insert(0, f"The ellipsoid keeps {percent(summary['ellipsoid_share'])} of the draws.")
    if any(isinstance(cell, Interval) and any(cell.marks) for row in rows for cell in row):
        notes.insert(0, LEGEND)
    notes.insert(0, "These take the choices as independent, and transitions that were not sampled as known.")
    if not summary["has_sets"]:
        return Table(
            columns,
            [row[: len(columns)] for row in rows],
            f"Plain {level_text(summary['level'])} intervals",
            notes,
        )
    subject = summary["restriction"] or "the identified set"
    title = f"Plain {level_text(summary['level'])} intervals, and credible sets for {subject}"
    return Table([*columns, "ellipsoid set", "likelihood set"], rows, title, notes)


def _prior_table(summary: Mapping[str, Any]) -> Table:
    """Return each quantity's prior median and interval beside the posterior's."""
    compared = {name: q for name, q in tabled(summary).items() if q["prior"] and name != "m"}
    rows: list[list[Cell]] = [
        [name, q["prior"]["median"], interval(q["prior"]["hpd"]), q["median"], interval(q["hpd"])]
        for name, q in compared.items()
    ]
    notes = [
        f"The prior of {name} is that of the {percent(q['prior']['defined'])} of its draws that define it."
        for name, q in compared.items()
        if q["prior"]["defined"] < 1
    ]
    level = level_text(summary["level"])
    columns = ["quantity", "prior median", f"prior {level} HPD", "posterior median", f"posterior {level} HPD"]
    return Table(columns, rows, "Prior beside posterior", notes)


def _m_table(summary: Mapping[str, Any]) -> Table:
    """Return the posterior and prior probabilities of the number of components."""
    posterior, prior = summary["m"] or {}, summary["prior_m"]
    shown = [m for m in prior if posterior and (posterior.get(m) or prior[m] >= 0.0005)]
    title = "Number of mixture components"
    notes = [summary["logit_evidence"]["text"]] if summary["logit_evidence"] else []
    if len(shown) > _MOST_M_COLUMNS:
        rows: list[list[Cell]] = [[int(m), posterior.get(m, 0.0), prior[m]] for m in shown]
        return Table(["m", "posterior", "prior"], rows, title, notes, {"posterior": ".3f", "prior": ".3f"})
    rows = [["posterior", *(posterior.get(m, 0.0) for m in shown)], ["prior", *(prior[m] for m in shown)]]
    return Table(["m", *shown], rows if shown else [], title, notes, dict.fromkeys(shown, ".3f"))


def _ladder_table(summary: Mapping[str, Any]) -> Table:
    """Return each rung's power, swap rate and distribution of m, over the marginal likelihood."""
    ladder = summary["tempering"]
    powers, rates = (
        np.array(ladder[key], dtype=float).mean(axis=0) for key in ("inverse_temperatures", "swap_rates")
    )
    shares = np.array(ladder["m_by_rung"], dtype=float)
    shown = np.flatnonzero(shares.max(axis=0) >= 0.005)[:8]
    rows: list[list[Cell]] = [
        [rung, power, rate, by_m @ np.arange(1, len(by_m) + 1), *by_m[shown]]
        for rung, (power, rate, by_m) in enumerate(zip(powers, [*rates, None], shares, strict=True))
    ]
    estimate, error = (ladder[f"log_marginal_likelihood{end}"] for end in ("", "_error"))
    evidence = "The log marginal likelihood cannot be estimated yet."
    if estimate is not None and error is not None:
        decimals = max(2, 1 - math.floor(math.log10(error))) if error > 1e-6 else 2
        estimate, error = (f"{number:.{decimals}f}" for number in (estimate, error))
        evidence = f"The log marginal likelihood is {estimate}, with Monte Carlo error {error}."
        evidence += "" if ladder["reliable"] else " Both rest on a few draws, and are not reliable."
    trips = plural(sum(ladder["round_trips"]), "round trip")
    rungs = ladder["suggested_rungs"]
    advice = f" Next time, use --rungs {rungs}." if rungs != len(powers) else ""
    notes = [evidence, f"States made {trips}.{advice}"]
    if ladder["to_atlas"]:
        notes.append(
            "The posterior is rugged, so the last rung is warm-up's fitted proposal, and not the prior."
        )
    columns = ["rung", "likelihood power", "swap rate", "mean m", *(f"P(m={i + 1})" for i in shown)]
    formats = {"likelihood power": ".3g", **dict.fromkeys(columns[2:], ".2f")}
    return Table(columns, rows, "Tempering: each rung, and its swaps with the next", notes, formats)


def flat_table(summary: Mapping[str, Any]) -> Table:
    """Return a row for each quantity with all that is known of it, and one for the chance of each m."""
    numbers = ["mean", "median", "sd", "mcse", "rhat", "ess_bulk", "ess_tail", "verdict"]
    records: list[dict[str, Any]] = []
    for name, q in tabled(summary).items():
        logit, sets, prior = q["logit"] or {}, q["identified_set"] or {}, q["prior"] or {}
        record = {"quantity": name, "level": summary["level"], **{key: q[key] for key in numbers}}
        record |= _ends("hpd", q["hpd"])
        record |= {"logit_estimate": logit.get("estimate"), "logit_se": logit.get("se")}
        record |= _ends("logit", logit.get("ci"))
        for kind in SETS:
            record |= _ends(kind, sets.get(kind))
            record |= _ends(f"{kind}_status", sets["status"][kind] if sets.get(kind) else None)
        record["ellipsoid_share"] = summary["ellipsoid_share"] if sets.get("ellipsoid") else None
        record |= {"prior_median": prior.get("median")} | _ends("prior_hpd", prior.get("hpd"))
        for prefix, entry in (("robust", q), ("logit_robust", logit), ("likelihood_robust", sets)):
            record |= _ends(prefix, robust_ends(entry))
        records.append(record)
    records += [{"quantity": f"P(m={m})", "mean": share} for m, share in (summary["m"] or {}).items()]
    columns = list(records[0])
    return Table(columns, [[record.get(column) for column in columns] for record in records])


def _ends(name: str, pair: list[Any] | None) -> dict[str, Any]:
    return dict(zip((f"{name}_low", f"{name}_high"), pair or (None, None), strict=True))


def tables(summary: Mapping[str, Any], narrow: bool = False, after_answers: bool = False) -> dict[str, Table]:
    """Return the tables that have any rows, by name. `narrow` suits a terminal.

    `after_answers` says that they follow the main answers in words, whose notes are then not repeated.
    """
    found = {
        "robust": _robust_table(summary, after_answers and bool(summary["leading"])),
        "intervals": _interval_table(summary, with_means=not narrow),
        "posterior": _posterior_table(summary),
        "prior": _prior_table(summary),
        "m": _m_table(summary),
    }
    if summary["tempering"]:
        found["ladder"] = _ladder_table(summary)
    return {name: table for name, table in found.items() if table.rows and summary["draws"]}
