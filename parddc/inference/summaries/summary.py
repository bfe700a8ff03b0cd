"""Computes the numbers of a summary, as the dictionary that `parddc summary --format json` prints."""

from collections.abc import Callable, Sequence
from math import nan
from typing import Any, NamedTuple, get_args

import numpy as np

from parddc.errors import InputError, SolveError
from parddc.inference.diagnostics.convergence import LEAST_DRAWS
from parddc.inference.diagnostics.diagnose import SAMPLING_CHECKS, diagnose
from parddc.inference.diagnostics.findings import Finding, Status
from parddc.inference.diagnostics.logit_checks import logit_frequency_warning
from parddc.inference.logit.of_run import run_logit
from parddc.inference.logit.uncertainty.intervals import LogitResult
from parddc.inference.robust.notes import (
    NO_DESIGN,
    design_notes,
    few_clusters_notes,
    summary_widening_notes,
    widening_notes,
)
from parddc.inference.sets.attained import reported_points
from parddc.inference.sets.of_draws import no_sets, restriction_of
from parddc.inference.sets.results import CredibleSets
from parddc.inference.sets.stored import credible_sets, why_no_sets
from parddc.inference.summaries.descriptions import describe, describe_prior, hpd, m_probabilities
from parddc.inference.summaries.posterior import Posterior
from parddc.inference.summaries.posterior_influence import Leading
from parddc.inference.summaries.robust_run import RobustRun
from parddc.model.labels import GENERAL_QUANTITIES
from parddc.outcomes.of_draws import Quantities
from parddc.outcomes.quantity import quantity_name
from parddc.outcomes.remarks import turned_signs
from parddc.outcomes.welfare_levels import welfare_cautions
from parddc.parallel.rounds import Workers
from parddc.support.checks import as_list
from parddc.support.words import listed, quoted, suggest

_NOT_SEARCHED = "With --effort 0 the credible sets are left out. Any larger effort gives them."
_PATHS_UNASKED = "The sets of a path are searched only if --quantity names it, or some of its points."


class SetSearch(NamedTuple):
    """Says how a summary searches for its credible sets.

    workers  do the search; by default they are the cores of this process
    before   is first given the summary without its sets, which it must copy if it keeps it
    code     evaluates the run's own outcomes, if the code of those written in Python is at hand
    """

    workers: Workers | None = None
    before: Callable[[dict[str, Any]], None] = lambda summary: None
    code: Quantities | None = None


def logit_of(posterior: Posterior, level: float) -> tuple[LogitResult | None, list[str]]:
    """Return the logit's results, if it can be fitted, and notes on them."""
    estimands = posterior.quantities.estimands if posterior.quantities else None
    try:
        fit = run_logit(posterior.folder, level, estimands)
    except (InputError, SolveError) as error:
        return None, [f"There are no logit intervals. {error}"]
    return fit, list(fit.numbers["notes"])


def _warnings(posterior: Posterior) -> list[str]:
    """Return what is wrong with the fit, or with the sampling beyond what R-hat and ESS already show."""
    shown = ("length",) if posterior.origin else ("length", "R-hat", "ESS")
    findings = diagnose((posterior.origin or posterior).evidence(fit=False), SAMPLING_CHECKS)
    sampling = [f.message for f in findings if f.status in ("failure", "warning") and f.check not in shown]
    of_model = [*posterior.equilibrium_findings, *posterior.fit_findings]
    return sampling + [
        f"{finding.message} {finding.remedy}" for finding in of_model if finding.status != "ok"
    ]


def chosen(posterior: Posterior, quantities: str | Sequence[str] | None) -> list[str] | None:
    """Return the quantities that a user has named. A counterfactual or a path stands for all of its own."""
    if quantities is None:
        return None
    known = list(posterior.values)
    found: list[str] = []
    for name in as_list(quantities):
        own = [name] if name in known else [each for each in posterior.estimands.named(name) if each in known]
        if not own:
            raise InputError(f"There is no quantity {quoted(name)} to report. {suggest(name, known)}")
        found += own
    if not found:
        raise InputError("The list of quantities is empty. Name at least one, or leave it out.")
    return list(dict.fromkeys(found))


def _leading(posterior: Posterior, names: list[str] | None, unchanged: list[str]) -> list[str]:
    """Return what the summary opens with: what was named, else the changes, else the outcomes."""
    estimands = posterior.estimands
    if not names:
        return [name for name in estimands.leading(set(unchanged)) if name in posterior.values]
    changes = [each for name in names if (each := estimands.quantities.get(name)) and each.is_change]
    levels = {quantity_name(each.scenario, each.outcome) for each in changes}
    return [name for name in names if name not in (*GENERAL_QUANTITIES, *levels)]


def _set_entries(posterior: Posterior, sets: CredibleSets, level: float) -> dict[str, dict[str, Any]]:
    """Return each quantity's sets and the points behind their ends, under the key for their kind.

    The key is "restricted_set" if the run restricted the shocks, and else "identified_set".
    """
    run, usual = posterior.origin or posterior, {}
    # `usual` has the posterior medians of the parameters whose intervals leave out zero.
    for name in posterior.folder.target.model.parameters:
        if (ends := hpd(run.values[name], level)) and ends[0] * ends[1] > 0:
            usual[name] = float(np.median(run.values[name]))
    points, found = reported_points(posterior.folder.target, sets.points, usual), {}
    for name, entry in sets.by_quantity.items():
        entry = entry | {"points": points.get(name)}
        found[name] = {"identified_set": entry}
        if sets.restriction:
            found[name] = {"identified_set": no_sets() | {"points": None}, "restricted_set": entry}
    return found


def _without_mean(posterior: Posterior, names: list[str]) -> list[str]:
    """Return the quantities that are divided by something whose draws have both signs."""
    model, estimands = posterior.folder.target.model, posterior.estimands
    values = (posterior.origin or posterior).values | posterior.values

    def both_signs(name: str) -> bool:
        divisor = estimands.from_values(model, name, values)
        return bool((divisor < 0).any() and (divisor > 0).any())

    return [name for name in names if any(map(both_signs, estimands.divisors(model, name)))]


def _describe_outcomes(posterior: Posterior, quantities: dict[str, dict[str, Any]]) -> list[str]:
    """Give each quantity what it is of, and any caution on reading it. Return those cautions."""
    model, estimands, run = posterior.folder.target.model, posterior.estimands, posterior.origin or posterior
    medians = {
        name: np.median(run.values[name]) if posterior.folder.n_draws else 0 for name in model.parameters
    }
    cautions, turned = welfare_cautions(model, estimands), turned_signs(model, estimands, medians)
    for name, quantity in quantities.items():
        own = estimands.quantities.get(name)
        quantity["of"] = own and {
            "outcome": own.outcome,
            "counterfactual": own.scenario,
            "change": own.is_change,
        }
        quantity["caution"], quantity["turned_sign"] = cautions.get(name), own and turned.get(own.outcome)
    found = [quantity[key] for key in ("caution", "turned_sign") for quantity in quantities.values()]
    return list(dict.fromkeys(filter(None, found)))


def _robust_run(
    posterior: Posterior, names: Sequence[str], level: float, leading: Leading, code: Quantities | None = None
) -> RobustRun:
    """Return the source of robust intervals for these quantities, with any Python code that is at hand."""
    folder, values = posterior.folder, {name: posterior.values[name] for name in names}
    at_hand = posterior.quantities or code
    at_hand = at_hand or Quantities(folder.target.model, folder.estimands, folder.target.family)
    return RobustRun(folder, at_hand, values, level, None, leading, stored=not posterior.origin)


def _add_robust(
    posterior: Posterior,
    level: float,
    logit: LogitResult | None,
    quantities: dict[str, dict[str, Any]],
    code: Quantities | None,
) -> tuple[RobustRun | None, list[str]]:
    """Give `quantities` their robust intervals. Return their source, and notes on what they allow for."""
    folder = posterior.folder
    for quantity in quantities.values():
        quantity["robust"] = None
    if not (folder.n_draws and folder.target.counts.any()):
        return None, []
    try:
        robust = _robust_run(posterior, list(quantities), level, lambda: logit.leading if logit else [], code)
    except SolveError as error:
        return None, [f"There are no robust intervals. {error}"]
    for name, quantity in quantities.items():
        quantity["robust"] = robust.interval(name, quantity["hpd"])
    notes = design_notes(folder.data, folder.design, robust.first_stages, posterior.estimands)
    if robust.lacking:
        notes.append(
            f"There is no robust interval of {listed(robust.lacking)}, whose Python code is not in the run "
            "folder. `parddc counterfactual` with the specification gives one."
        )
    notes += few_clusters_notes({name: quantity["robust"] for name, quantity in quantities.items()})
    return robust, notes


def _interval_findings(posterior: Posterior) -> list[Finding]:
    """Return a warning for each cause that makes the draws' own 95% intervals much too narrow."""
    folder, names = posterior.folder, [*posterior.parameters, *posterior.outcomes]
    if folder.n_draws < LEAST_DRAWS or not folder.target.counts.any():
        return []

    def leading() -> list[np.ndarray]:
        fit = logit_of(posterior, 0.95)[0]
        return fit.leading if fit else []

    robust = _robust_run(posterior, names, 0.95, leading)
    entries = {name: robust.interval(name, hpd(posterior.values[name], 0.95)) for name in names}
    remedy = "Report the robust intervals of `parddc summary`, and not the draws' own spread."
    findings = [Finding("intervals", "warning", note, remedy) for note in widening_notes(entries, "interval")]
    if not folder.design.recorded:
        findings.append(Finding("intervals", "note", NO_DESIGN))
    return findings


def all_findings(posterior: Posterior) -> list[Finding]:
    """Return what `parddc diagnose` finds, gravest first."""
    findings = diagnose(posterior.evidence()) + _interval_findings(posterior)
    return sorted(findings, key=lambda finding: get_args(Status).index(finding.status))


def _restriction(posterior: Posterior) -> str | None:
    """Return the mixtures that the user has restricted the shocks to, if the run can have sets at all."""
    folder, run = posterior.folder, posterior.origin or posterior
    if why_no_sets(folder.target.model) or not folder.n_draws:
        return None
    return restriction_of(folder.target, run.values["m"], folder.settings.components)[0]


def _without_sets(
    posterior: Posterior, level: float, names: list[str] | None, code: Quantities | None
) -> tuple[dict[str, Any], RobustRun | None]:
    """Return all of a summary that needs no search, and the source of its robust intervals.

    `names` are the quantities to report, or None for all. `code` evaluates any outcomes written in Python.
    """
    folder, values, prior, new = posterior.folder, posterior.values, posterior.prior, posterior.quantities
    fit, notes = logit_of(posterior, level)
    logit = fit.numbers["quantities"] if fit else {}
    quantities = {
        name: {
            **describe(values[name], level),
            **posterior.diagnostics[name]._asdict(),
            "identified_set": None,
            "logit": logit.get(name),
            "prior": describe_prior(prior[name], level) if name in prior else None,
        }
        for name in names or values
    }
    notes += [note for note in _describe_outcomes(posterior, quantities) if note not in notes]
    unchanged = [] if names else posterior.estimands.unchanged(values)
    rejected = [finding.check for finding in posterior.fit_findings]
    logit_misfit = logit_frequency_warning(fit, folder.data) if fit and "fit" not in rejected else None
    if logit_misfit:
        notes.append(logit_misfit)
    robust, design = _add_robust(posterior, level, fit, quantities, code)
    notes += [*design, *summary_widening_notes(quantities)]
    if without_mean := _without_mean(posterior, list(quantities)):
        notes.append(
            f"There is no posterior mean of {listed(without_mean)}, since the denominator's draws have "
            "both signs."
        )
        for name in without_mean:
            quantities[name] |= {"mean": nan, "sd": nan, "mcse": nan}
    ladder = None if new else folder.ladder()
    to_atlas = bool(ladder and (folder.read_extra("survey") or {}).get("ladder_to_atlas"))
    summary = {
        "level": level,
        "chains": folder.n_chains,
        "draws": folder.n_draws,
        "finished": folder.finished,
        "verdicts": sorted({found.verdict for found in posterior.diagnostics.values()}),
        "leading": _leading(posterior, names, unchanged),
        "unchanged": unchanged,
        "paths": posterior.estimands.path_index(),
        "named": names is not None,
        "quantities": quantities,
        "m": m_probabilities(values["m"]) if "m" in values else None,
        "prior_m": {str(m): mass for m, mass in enumerate(posterior.prior_m, 1)},
        "family": folder.target.prior.family,
        "logit_evidence": posterior.logit_evidence,
        "restriction": _restriction(posterior),
        "hidden": folder.target.model.hidden,
        "has_sets": False,
        "likelihood_bound": None,
        "ellipsoid_share": None,
        "tempering": ladder.to_dict() | {"to_atlas": to_atlas} if ladder else None,
        "rejected": rejected,
        "logit_misfit": logit_misfit,
        "design": design,
        "warnings": _warnings(posterior),
        "notes": notes,
    }
    return summary, robust


def _add_sets(
    summary: dict[str, Any], posterior: Posterior, sets: CredibleSets, robust: RobustRun | None
) -> list[str]:
    """Give a summary its sets, and their robust versions. Return the notes on them."""
    notes = list(sets.notes)
    if robust:
        try:
            robust.use_sets(sets)
        except SolveError as error:
            robust = None
            notes.append(f"There are no robust likelihood sets. {error}")
    for name, entries in _set_entries(posterior, sets, sets.level).items():
        quantity = summary["quantities"][name]
        quantity |= entries
        if robust:
            own = entries["restricted_set" if sets.restriction else "identified_set"]
            own["robust"] = robust.likelihood_set(name, quantity["robust"])
    summary["has_sets"] = sets.likelihood_bound is not None
    summary |= {"likelihood_bound": sets.likelihood_bound, "ellipsoid_share": sets.ellipsoid_share}
    return notes


def summarise(
    posterior: Posterior, level: float, effort: int, names: list[str] | None, search: SetSearch
) -> dict[str, Any]:
    """Describe each of `names`, or every quantity, beside its logit interval, credible sets and prior.

    The sets come last, since they take most of the time. With an `effort` of 0 they are left out.
    """
    summary, robust = _without_sets(posterior, level, names, search.code)
    search.before(summary)
    if reason := why_no_sets(posterior.folder.target.model):
        notes = [reason]
    elif not effort:
        notes = [_NOT_SEARCHED]
    else:
        new = posterior.quantities
        values, unasked = posterior.values if new else None, []
        if names is None and (skipped := {*posterior.estimands.on_paths, *summary["unchanged"]}):
            names = [name for name in posterior.values if name not in skipped]
            unasked = [_PATHS_UNASKED] if posterior.estimands.on_paths else []
        sets = credible_sets(
            posterior.folder, level, new or search.code, values, effort, names=names, workers=search.workers
        )
        notes = _add_sets(summary, posterior, sets, robust) + unasked
    return summary | {"notes": notes + summary["notes"]}
