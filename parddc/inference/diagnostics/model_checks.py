"""Checks what the draws say: the fit to the data, the part played by the prior, and odd quantities.

These hold however well the sampler did, so none of them is a failure.
"""

from collections.abc import Iterator

import numpy as np

from parddc.inference.diagnostics.evidence import Evidence
from parddc.inference.diagnostics.findings import Finding
from parddc.inference.diagnostics.fit import ADD_FEATURES, p_value_in_words
from parddc.inference.diagnostics.fitted_point import LEVEL
from parddc.inference.diagnostics.histories import LEAST_CLUSTERS
from parddc.inference.diagnostics.payoffs import Misfit
from parddc.inference.diagnostics.predictive import Frequencies
from parddc.inference.diagnostics.state_groups import miss_in_words
from parddc.support.words import listed, percent

_SUBJECT = "The model"
_LEAST_PRIOR_DRAWS = 100  # of a quantity, to compare its posterior with
_UNCHANGED_SHARE = 0.6  # of the prior within the posterior's central 90%, past which the data say little
_PRIOR_TAIL = 0.002  # a posterior median with less of the prior beyond it conflicts with the prior


def _places(run: Evidence, variable: str | None, groups: Frequencies, most: int = 3) -> str:
    """Name the few groups of states that add most to the deviance, each with the choice missed most.

    The states were pooled by `variable`, or taken singly if that is None.
    """
    places: list[str] = []
    for i in np.argsort(-groups.excess, kind="stable")[:most]:
        if places and groups.excess[i] < groups.excess.max() / 10:
            break
        state = groups.labels[i] if variable is None else f"{variable}={groups.labels[i]}"
        shares = groups.observed[i], groups.fitted[i]
        places.append(miss_in_words(state, *shares, groups.observations[i], run.target.model.choices))
    return "; at ".join(places)


def _frequency_remedy(run: Evidence) -> str:
    """Return what may mend a misfit that is not known to be the payoffs' fault."""
    other_cause = "or widen a prior that is too tight"
    if run.settings.components:
        other_cause = "or allow more components"
    remedy = f"{ADD_FEATURES}, {other_cause}."
    if run.diagnostics["loglik"].verdict in ("stuck", "unmixed"):
        return f"{remedy} The chains have not converged, which may be the misfit's cause or its effect."
    return remedy


def fit_warnings(run: Evidence) -> list[Finding]:
    """Return the warnings of `fit` and `histories` in brief, from evidence without a predictive check."""
    if run.best_fit is None:
        return []
    frequencies = run.best_fit.frequency_finding(_SUBJECT, _frequency_remedy(run))
    if run.misfit and not frequencies:
        message = (
            "The payoffs fit badly, and very narrow components of the shocks mimic what they lack. The logit "
            f"misses most of all at {_places(run, run.misfit.variable, run.misfit.groups, most=1)}."
        )
        frequencies = Finding("fit", "warning", message, f"{ADD_FEATURES}.")
    return [finding for finding in (frequencies, run.best_fit.history_finding(_SUBJECT)) if finding]


def _payoff_warning(run: Evidence, misfit: Misfit, caveat: str) -> Finding:
    """Return the warning that the payoffs, and not the sampler or the shocks, are to blame for a misfit."""
    evidence = "The logit misses the choice frequencies by far more than chance, and "
    if misfit.narrow is None:
        evidence += "so does the best draw,"
    else:
        evidence += (
            "the best draws fit them only with very narrow components, which mimic what the payoffs lack "
            f"(one has {percent(misfit.narrow)} of the mixture's scale). The logit misses"
        )
    return Finding(
        "fit",
        "warning",
        f"The payoffs fit badly, and no sampler setting cures that. {evidence} most of all at "
        f"{_places(run, misfit.variable, misfit.groups)}.{caveat}",
        f"{ADD_FEATURES}, and run again. Do this before you sample longer: payoffs that fit badly also "
        "keep chains from converging.",
    )


def fit(run: Evidence) -> Iterator[Finding]:
    """Check that the model reproduces the choice frequencies and, if not, whether payoffs are to blame.

    Three checks are read in turn, and the first to object gives the finding: that of the payoffs, the test of
    the frequencies at the best draw, and the posterior predictive check.
    """
    check, best = run.predictive, run.best_fit
    if check is None:
        yield Finding("fit", "note", "The data hold no choices, so the draws are from the prior.")
        return
    is_rough = best and best.frequencies.unknown_weights
    caveat = " The counts are not whole numbers, so this is only a rough guide." if is_rough else ""
    if run.misfit:
        yield _payoff_warning(run, run.misfit, caveat)
        return
    if best and (warning := best.frequency_finding(_SUBJECT, _frequency_remedy(run))):
        yield warning
        return

    if best and not best.frequencies.independent:  # the predictive check takes the choices as independent
        basis = (
            f"{p_value_in_words(best.frequencies.p_value)} at the best draw, given the weights and clusters"
        )
    else:
        least = min(check.p_values)
        p_value = f"{least:.2g}" if least else f"below {1 / check.draws:.1g}"
        basis = f"the least posterior predictive p-value is {p_value}"
        if least < LEVEL / len(check.p_values):  # Bonferroni
            message = f"The model misses the choice frequencies ({basis}), most of all at "
            yield Finding("fit", "warning", f"{message}{_places(run, *check.worst)}.", _frequency_remedy(run))
            return
    if is_rough:
        message = (
            "The counts are not whole numbers, so their sampling error is unknown. The model does not miss "
            "the choice frequencies grossly."
        )
        yield Finding("fit", "ok", message)
    else:
        message = (
            f"The model reproduces the choice frequencies of the states, as far as a test can tell ({basis})."
        )
        yield Finding("fit", "ok", f"{message} That says nothing of the units' histories.")


def histories(run: Evidence) -> Iterator[Finding]:
    """Check that the best draw reproduces the units' histories."""
    if run.best_fit is None:
        return
    check = run.best_fit.histories
    if warning := run.best_fit.history_finding(_SUBJECT):
        yield warning
    elif check.judged:
        tested = "persistence within units" + (
            ", or first states that tell of types," if check.variable else ""
        )
        message = f"A test finds no {tested} beyond the model's ({p_value_in_words(check.p_value)})."
        yield Finding("histories", "ok", message)
    else:
        message = (
            f"The units' histories were not checked. That needs {LEAST_CLUSTERS} independent units or "
            f"clusters with two choices or more, and the run keeps {check.clusters or 'none'}."
        )
        yield Finding("histories", "note", message)


def prior_influence(run: Evidence) -> Iterator[Finding]:
    """Find the quantities that the data hardly inform, and those on which prior and data conflict."""
    unchanged, conflicts, compared = [], [], 0
    for name in run.named("ok", "imprecise", "unmixed"):
        prior = run.prior.get(name, np.empty(0))
        prior = prior[np.isfinite(prior)]
        if name in ("m", "scale") or prior.size < _LEAST_PRIOR_DRAWS:
            continue
        compared += 1
        low, middle, high = np.quantile(run.values[name], [0.05, 0.5, 0.95])
        if ((low <= prior) & (prior <= high)).mean() > _UNCHANGED_SHARE:
            unchanged.append(name)
        sign = run.target.prior.signs.get(name, 0)  # next to a stated sign's zero, the prior has no tail
        too_low = sign != 1 and middle < np.quantile(prior, _PRIOR_TAIL)
        too_high = sign != -1 and middle > np.quantile(prior, 1 - _PRIOR_TAIL)
        if too_low or too_high:
            conflicts.append(name)
    if conflicts:
        message = f"The posterior of {listed(conflicts)} lies in the far tail of the prior."
        yield Finding("prior", "warning", message, "Run again with wider priors, and compare the results.")
    if unchanged:
        yield Finding(
            "prior",
            "note",
            f"The data say little about {listed(unchanged)}: the central 90% of the posterior also holds "
            "most of the prior. An HPD interval then reflects the prior.",
            # A run with hidden types has no credible sets.
            "Try another prior."
            if run.target.model.hidden
            else "Report the credible sets too, and try another prior.",
        )
    elif compared and not conflicts:
        message = (
            "The data move every parameter and outcome away from its prior. Within the identified set, the "
            "prior still shapes the posterior."
        )
        yield Finding("prior", "ok", message)


def _is_heavy(draws: np.ndarray) -> bool:
    """Return whether one draw in a thousand makes most of the variance."""
    squares = np.sort((draws - draws.mean()).ravel() ** 2)
    return squares.size >= 1000 and bool(squares[-squares.size // 1000 :].sum() > squares.sum() / 2)


def odd_quantities(run: Evidence) -> Iterator[Finding]:
    """Find the quantities that are constant, undefined, or so heavy-tailed that their mean is unreliable."""
    if names := [name for name in run.named("constant") if name not in ("m", "scale")]:
        yield Finding("constants", "note", f"There is no R-hat for {listed(names)}: every draw is the same.")
    if names := run.named("undefined"):
        share = percent(max(1 - np.isfinite(run.values[name]).mean() for name in names))
        yield Finding(
            "undefined",
            "warning",
            f"There is no summary of {listed(names)}: up to {share} of draws give no finite value.",
            "Check the definition. An expected count needs its end states to be reached, and a long-run "
            "share needs a single long-run distribution.",
        )
    heavy = [name for name in run.named("ok", "imprecise") if name != "m" and _is_heavy(run.values[name])]
    if heavy:
        yield Finding(
            "heavy tails",
            "warning",
            f"One draw in a thousand makes most of the variance of {listed(heavy)}, so the mean, sd and "
            "Monte Carlo error are unreliable.",
            "Quote the HPD interval and the median (in `parddc summary --format csv`).",
        )
    message = (
        "Single components have no R-hat: their order is arbitrary, and they are missing where m is smaller. "
        "The quantities above do not depend on that order."
    )
    yield Finding("components", "note", message)
