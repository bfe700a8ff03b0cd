"""Checks whether the draws represent the posterior, and words the remedy if they do not.

`run.survey` is the record of warm-up's search for modes, which `sampler/warmup/record.py` makes. It calls a
posterior *rugged* if most short searches ended far below the best mode.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from parddc.inference.diagnostics.convergence import ESS_TARGET, LEAST_DRAWS, least_ess
from parddc.inference.diagnostics.evidence import Evidence
from parddc.inference.diagnostics.findings import Finding, Status
from parddc.sampler.settings import LEAST_SHARED_WARMUP, MAX_SAMPLED_COMPONENTS, Settings
from parddc.sampler.warmup.record import MOST_UNCONFIRMED
from parddc.support.words import listed, percent, plural

APART_RHAT = 1.1  # past it, chains count as apart and not just as short
FAIR_TRIAL = 1000  # sweeps a chain, after which chains that are still apart are not merely short
FIRST_RUNGS = 16  # that are suggested for a first tempered run
FEW_STARTS = 0.15  # if no more than this share reach the best fit, better ones have probably been missed
SMOOTH = 0.5  # the smoothness that is offered: no component is then under half the logit's scale
# Shares of draws with m at its cap
_CAP_WARNING = 0.01
_CAP_FAILURE = 0.25
# Shares of the worst chain's sweeps with a divergent path
_DIVERGENCE_WARNING = 0.25
_DIVERGENCE_FAILURE = 0.9
# Shares of solves that failed
_SOLVES_WARNING = 0.005
_SOLVES_FAILURE = 0.05
_LEAST_SWAP_RATE = 0.1  # of any pair of rungs
_LEAST_ROUND_TRIPS = 10  # of each chain
_WITHOUT_RUNGS = (
    "Run again in a new folder with --rungs 1. Where payoffs fit badly, states seldom climb from the prior, "
    "and a warm-up of the default length finds the modes without them."
)


def _or_smoother(run: Evidence, remedy: str) -> str:
    """Add the offer of smoother shocks to a remedy, unless the run has them."""
    if run.target.prior.smoothness >= SMOOTH:
        return remedy
    return (
        f"{remedy} Or run again with smoothness = {SMOOTH} under [prior], which converges far sooner. It "
        "assumes that no component of the shocks is under half the logit's scale, so it leaves such misfit "
        "unexplained."
    )


def _mend_payoffs(run: Evidence) -> str:
    """Return the remedy for a rugged posterior: other payoffs if they misfit, or else another seed."""
    if run.misfit or (run.best_fit and run.best_fit.frequencies.rejects):
        return _or_smoother(run, "Mend the payoffs where the check `fit` of `parddc diagnose` points.")
    return _or_smoother(run, "Compare the results with those of another --seed.")


def _more_draws(run: Evidence, factor: float) -> str:
    """Return the advice to extend the run by `factor`, or at least twofold, to a round number of draws."""
    needed = max(run.values["m"].shape[1] * max(factor, 2), ESS_TARGET)
    unit = 10 ** math.floor(math.log10(needed))
    draws = math.ceil(needed / unit) * unit
    if run.merged:
        return f"Extend each part with --resume --draws {draws}, and merge them again."
    if not run.finished and draws <= run.settings.draws:
        return "Let the run finish; if it has stopped, repeat its command with --resume."
    return f"Extend the run: repeat its command with --resume --draws {draws}, or --resume --until-converged."


def _rungs(run: Evidence) -> str:
    """Return the advice to use tempering, or a better ladder."""
    if run.settings.rungs == 1:
        return f"Run again in a new folder with tempering, --rungs {FIRST_RUNGS} for a start."
    if run.ladder is None:  # tempered, but nothing is recorded of how well
        return f"Run again in a new folder with more than {run.settings.rungs} --rungs, or a longer --warmup."
    if run.ladder.suggested_rungs > run.settings.rungs:
        return f"Run again in a new folder with a finer ladder, --rungs {run.ladder.suggested_rungs}."
    return (
        "The ladder has rungs enough, so run again in a new folder with a longer --warmup and more --draws."
    )


def _rugged(run: Evidence) -> bool:
    return bool(run.survey and run.survey.get("rugged"))


def _unsearched(run: Evidence) -> bool:
    """Return whether the search for modes gives reason to think that it has missed a better one.

    It does if one of some merged runs missed the best mode, or if much of the mass is "unconfirmed": in modes
    that only one of the search's two independent halves found.
    """
    record = run.survey or {}
    if len(record.get("searches", ())) > record.get("runs_at_the_best_mode", 0):
        return True
    if "unconfirmed" in record:
        return bool(record["unconfirmed"] > MOST_UNCONFIRMED)
    # An earlier sampler's chains each searched alone.
    starts, best = record.get("starts", 0), record.get("starts_at_the_best_fit", 0)
    return _rugged(run) and starts > 1 and best <= max(FEW_STARTS * starts, 1)


def _longer_search(run: Evidence) -> str:
    """Return the advice to search longer for modes."""
    remedy = f"Run again in a new folder with --warmup {4 * run.settings.warmup}, to search further."
    return _or_smoother(run, remedy)


def _remedy(run: Evidence, factor: float, apart: bool = False) -> str:
    """Return the advice to make more draws, unless other payoffs, warm-up or tempering will help more.

    `factor` is how many times the draws would be enough. `apart` says that the chains disagree by more than a
    short run would explain.
    """
    if _unsearched(run) or (apart and _rugged(run)):
        return _longer_search(run)
    if _rugged(run):
        return _or_smoother(run, _more_draws(run, factor))
    if apart and run.misfit:
        return _mend_payoffs(run)
    if apart and run.settings.warmup < LEAST_SHARED_WARMUP:
        return f"The warm-up was short. Run again in a new folder with --warmup {Settings.warmup} or more."
    if apart and run.values["m"].shape[1] * run.settings.thin >= FAIR_TRIAL:
        return f"The chains may be in separate modes. {_rungs(run)}"
    return _more_draws(run, factor)


def length(run: Evidence) -> Iterator[Finding]:
    """Check that the run is complete, and has chains and draws enough to be judged."""
    chains, draws = run.values["m"].shape
    size = f"{plural(chains, 'chain')} of {plural(draws, 'draw')}"
    if draws < LEAST_DRAWS:
        message = f"The run is too short to judge, with {size}." if draws else "The run has no draws yet."
        yield Finding("length", "failure", message, _more_draws(run, 1))
    elif not run.finished:
        remedy = "If it has stopped, repeat its command with --resume."
        yield Finding("length", "warning", f"The run has not finished. It has {size} so far.", remedy)
    if chains == 1:
        message = "One chain can only be compared with itself, so a mode that it missed would not show."
        yield Finding("chains", "warning", message, "Use --chains 4 or more.")


def agreement(run: Evidence) -> Iterator[Finding]:
    """Check every quantity's R-hat and effective sample sizes."""
    if stuck := run.named("stuck"):
        message = f"The chains are stuck at different values of {listed(stuck)}. There is no R-hat for that."
        yield Finding("stuck", "failure", message, _remedy(run, 4, apart=True))
    if "scale" in run.named("constant"):
        remedy = "Check the priors and the values held fixed, and run again with a longer --warmup."
        yield Finding("stuck", "failure", "The sampler never moved: every draw has the same scale.", remedy)
    measured = {name: run.diagnostics[name] for name in run.named("ok", "unmixed", "imprecise")}
    if not measured:
        return
    needed = least_ess(len(run.values["m"]), run.ess_target)
    rhats = {name: found.rhat for name, found in measured.items()}
    sizes = {name: min(found.ess_bulk, found.ess_tail) for name, found in measured.items()}
    worst, least = max(rhats, key=rhats.__getitem__), min(sizes, key=sizes.__getitem__)
    remedy = _remedy(run, 1.5 * needed / sizes[least], apart=rhats[worst] > APART_RHAT)

    largest = f"The largest is {rhats[worst]:.3f}, for {worst}."
    if run.groups is not None:
        largest += (
            f" It is nested: it compares {len(set(run.groups))} groups of chains, each begun at one point."
        )
    if names := run.named("unmixed"):
        message = f"The chains disagree: R-hat is not below {run.rhat_target} for {listed(names)}. {largest}"
        yield Finding("R-hat", "failure", message, remedy)
    else:
        yield Finding("R-hat", "ok", f"Every R-hat is below {run.rhat_target}. {largest}")
    fewest = f"The least is {sizes[least]:,.0f}, for {least}."
    if names := [name for name, size in sizes.items() if not size > needed]:
        message = f"The run is too short: the effective draws are {needed:,.0f} or fewer for {listed(names)}."
        yield Finding("ESS", "failure", f"{message} {fewest}", remedy)
    else:
        yield Finding(
            "ESS", "ok", f"Every bulk and tail effective sample size is above {needed:,.0f}. {fewest}"
        )


def _what_was_found(record: Mapping[str, Any]) -> str:
    """Say how often the best modes were found independently, from the `record` of a run, merged or not."""
    if searches := len(record.get("searches", ())):
        found = f"{record['runs_at_the_best_mode']} of {searches} merged runs found the best mode known."
        if others := record["runs"] - searches:
            found += f" {plural(others, 'other')} kept no modes to compare."
        return found
    if "runs" in record:
        return "The merged runs kept no modes to compare."
    best, starts = record["starts_at_the_best_fit"], record["starts"]
    if "unconfirmed" not in record:
        return f"{best} of {plural(starts, 'start')} in warm-up came near its best fit."
    return (
        f"Warm-up searched for modes in two independent halves, with {record['hops']:,} hops in all. Those "
        f"that only one half found have about {percent(round(record['unconfirmed'], 2))} of the mass."
    )


def modes(run: Evidence) -> Iterator[Finding]:
    """Check that the search for modes has confirmed itself, since chains can agree on a minor mode."""
    if not (run.survey and run.survey["starts"]):
        return
    message = "The posterior is rugged. " * _rugged(run) + _what_was_found(run.survey)
    if _unsearched(run):
        message += " There may be better modes that no chain has seen, even if the chains agree."
        yield Finding("modes", "failure", message, _longer_search(run))
    elif _rugged(run):
        message += " Few short searches reach the best mode, and no search can rule out a better one."
        yield Finding("modes", "warning", message, _mend_payoffs(run))
    else:
        yield Finding("modes", "ok", message)


def _more_components(run: Evidence, m: int) -> str:
    """Return how to let the prior allow more than `m` components, if it can."""
    prior = run.target.prior
    if m < prior.max_components:
        return "To allow more components, lower prior.m_rate." if prior.m_rate else ""
    if m < MAX_SAMPLED_COMPONENTS:
        return "Raise prior.max_components and run again."
    return "No run can have more components. Look for what the payoffs lack, which they may mimic."


def mixing_over_m(run: Evidence) -> Iterator[Finding]:
    """Check that chains move between numbers of components, and that the cap on m does not bind."""
    m, cap = run.values["m"].astype(int), len(run.prior_m)
    if np.count_nonzero(run.prior_m > 0) == 1:
        yield Finding("m", "note", f"m was held at {m[0, 0]}, so all results assume that many components.")
        return
    changes = np.count_nonzero(np.diff(m), axis=1)
    # A short chain need not change m, so long as another that began at the same point does.
    groups = np.arange(len(m)) if run.groups is None else run.groups
    is_held = np.bincount(groups, changes) == 0
    if not is_held.any():
        rate = percent(changes.mean() / (m.shape[1] - 1))
        yield Finding("m", "ok", f"m ranges from {m.min()} to {m.max()} and changes after {rate} of draws.")
    else:
        # One more component can always copy another, so only the prior can keep a healthy chain at one m.
        prior = np.r_[run.prior_m, 0]
        held = m[is_held[groups], 0]
        among = plural(len(m), "chain") if run.groups is None else f"{len(is_held)} groups of chains"
        message = f"m never changed in {is_held.sum()} of {among}."
        one_m_prevails = len(set(held)) == 1 and (m == held[0]).mean() > 0.99
        if _rugged(run) and one_m_prevails:
            yield Finding(
                "m", "ok", f"Nearly all draws have m = {held[0]}, which outweighs the other modes found."
            )
        elif (prior[held] > 0.01 * prior[held - 1]).any():  # P(m + 1) against P(m)
            yield Finding("m", "failure", message, _remedy(run, 4, apart=is_held.all() or not one_m_prevails))
        else:
            remedy = _more_components(run, int(held.min()))
            yield Finding("m", "warning", f"{message} The prior all but rules out a larger m.", remedy)

    share = float((m == cap).mean())
    message = f"{percent(share).capitalize()} of draws have m at its cap of {cap}."
    if share < _CAP_WARNING:
        yield Finding("cap on m", "ok", message if share else f"m never reached its cap of {cap}.")
    else:
        yield Finding(
            "cap on m",
            "failure" if share >= _CAP_FAILURE else "warning",
            f"{message} The cap limits the shapes that the shocks can take, so intervals may be too short.",
            f"{_more_components(run, cap)} To hold m at one value on purpose, set components.",
        )


def divergences(run: Evidence) -> Iterator[Finding]:
    """Check how often HMC's paths diverged.

    Such paths are rejected, so they cost time and cause no bias. But a chain that is full of them hardly
    moves.
    """
    by_chain = run.stats["diverging"].astype(bool).mean(axis=1)
    # A draw is flagged if any sweep since the last draw diverged.
    # These are the chances for one sweep, if sweeps diverge independently.
    share, worst = (1 - (1 - part) ** (1 / run.settings.thin) for part in (by_chain.mean(), by_chain.max()))
    message = f"{percent(share).capitalize()} of sweeps had a divergent path."
    remedy = "Run again with a longer --warmup."
    if not run.target.prior.smoothness:  # which would rule out very narrow components
        remedy = f"{remedy[:-1]}, or a prior.log_scale with less mass on very narrow components."
    if share == 0:
        yield Finding("divergences", "ok", "No path diverged.")
    elif worst <= _DIVERGENCE_WARNING:
        reason = "A few are normal where a component is narrow. They are rejected, and cause no bias."
        yield Finding("divergences", "ok", f"{message} {reason}")
    else:
        # Thinning saturates the flags, so only unthinned draws can show that nearly every path failed.
        status: Status = "failure" if worst > _DIVERGENCE_FAILURE and run.settings.thin == 1 else "warning"
        reason = "They are rejected, but so many slow a chain and can keep it from part of the posterior."
        yield Finding(
            "divergences", status, f"{message} The worst chain has {percent(worst)}. {reason}", remedy
        )


def failed_solves(run: Evidence) -> Iterator[Finding]:
    """Check how often the model could not be solved, which cuts a region out of the posterior."""
    failed, total = int(run.stats["failed_solves"].sum()), int(run.stats["evaluations"].sum())
    solved, unsolved = "The model was solved", "The model could not be solved"
    remedy = "Look for priors that allow enormous payoffs, features in huge units, or a discount very near 1."
    if run.target.model.players:
        solved, unsolved = "An equilibrium was found", "No equilibrium was found from the anchor"
        remedy = "The branch may end there. If narrow components are to blame, set prior.smoothness."
    if not failed:
        yield Finding("solves", "ok", f"{solved} in all {plural(total, 'evaluation')}.")
        return
    share = failed / max(total, failed)
    message = f"{unsolved} in {failed:,} of {total:,} evaluations ({percent(share)})."
    if share < _SOLVES_WARNING:
        yield Finding("solves", "ok", f"{message} Those proposals were rejected.")
    else:
        yield Finding(
            "solves",
            "failure" if share >= _SOLVES_FAILURE else "warning",
            f"{message} Those proposals were rejected, so the draws leave such parameter values out.",
            remedy,
        )


def tempering(run: Evidence) -> Iterator[Finding]:
    """Check that states travel the ladder. Otherwise it neither finds modes nor measures the evidence."""
    if run.ladder is None:
        return
    rates = np.nan_to_num(run.ladder.swap_rates).mean(axis=0)  # NaN where no swap was ever possible
    pair = int(np.argmin(rates))
    message = f"The lowest swap rate is {percent(rates.min())}, between rungs {pair} and {pair + 1}."
    if rates.min() >= _LEAST_SWAP_RATE:
        yield Finding("swaps", "ok", message)
    else:
        yield Finding("swaps", "warning", f"{message} Few states get past there.", _rungs(run))
    trips = run.ladder.round_trips
    to_proposal = run.survey and run.survey.get("ladder_to_atlas")
    end = "warm-up's proposal" if to_proposal else "the prior"
    message = f"States made {plural(int(trips.sum()), 'round trip')} between {end} and the posterior"
    if trips.min() >= _LEAST_ROUND_TRIPS:
        yield Finding("round trips", "ok", f"{message}, and at least {trips.min():,} in each chain.")
    else:
        remedy = _more_draws(run, 4) if rates.min() >= _LEAST_SWAP_RATE else _rungs(run)
        yield Finding(
            "round trips",
            "warning" if trips.any() else "failure",
            f"{message}, and {trips.min()} in the worst chain. That is too few to weigh separate modes.",
            _WITHOUT_RUNGS if run.misfit and not (trips.any() or to_proposal) else remedy,
        )
    if not run.ladder.reliable:
        message = "The log marginal likelihood rests on a few draws, so neither it nor its error is reliable."
        yield Finding("evidence", "warning", message, "Use more --rungs or more --draws before you quote it.")
