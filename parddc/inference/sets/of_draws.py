"""Finds both credible sets from draws in memory."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from parddc.inference.sets.both_signs import SignedEndFinder
from parddc.inference.sets.ellipsoid import ellipsoid
from parddc.inference.sets.endpoints import AGREEMENT, DrawsInSet, Endpoint, Status, extreme_draws
from parddc.inference.sets.held_sign import HeldSign
from parddc.inference.sets.likelihood_set import criterion
from parddc.inference.sets.results import KINDS, CredibleSets, draw_of_point
from parddc.inference.sets.searching import LEAST_BUDGET, budget_of
from parddc.model.parameters.draws import COMPONENT_FIELDS, Draws
from parddc.outcomes.of_draws import Quantities
from parddc.parallel.rounds import Workers
from parddc.sampler.target import Target
from parddc.store.kept_tasks import KeptTasks
from parddc.support.words import listed, plural

COMPONENTS = 20  # the most in the mixtures searched, unless the prior allows more
_FLAT = 1e-6  # log points: a set that is shallower has no inside to search
_FLEXIBLE = 10  # a cap on m of so many restricts nothing
# Each unknown transition probability that the search moves costs a solve a step.
MOVED_TRANSITIONS = 30  # for each unit of effort
MOST_MOVED_TRANSITIONS = 900


def restriction_of(target: Target, m: np.ndarray, held: int | None) -> tuple[str | None, int]:
    """Return the mixtures that the shocks are restricted to, and the components a search may use.

    `m` has the number of components in each draw, and `held` any number at which the run held it.
    The bound of a restricted posterior is no bound for all shocks, so a wider search would not mend it.

    The first result is in words, or None if the prior restricts nothing that matters.
    """
    cap = target.prior.max_components
    if target.prior.smoothness:
        return f"mixtures of smoothness {target.prior.smoothness:g}", held or max(cap, COMPONENTS)
    if held:
        return f"mixtures of {plural(held, 'component')}", held
    if cap < _FLEXIBLE and np.mean(m == cap) >= 0.05:
        return f"mixtures of at most {plural(cap, 'component')}", cap
    if m.max() < 3 and np.exp(target.prior.log_m_probabilities()[2:]).sum() < 1e-3:
        return f"mixtures of at most {plural(m.max(), 'component')}", int(m.max())
    return None, max(cap, COMPONENTS)


def sets_of_draws(
    target: Target,
    draws: Draws,
    loglik: np.ndarray,
    values: Mapping[str, np.ndarray],
    quantities: Quantities,
    *,
    level: float = 0.95,
    effort: float = 1,
    components: int | None = None,
    names: Sequence[str] | None = None,
    kept: CredibleSets | None = None,
    earlier: Sequence[CredibleSets] = (),
    sign: HeldSign | None = None,
    workers: Workers | None = None,
    tasks: KeptTasks | None = None,
) -> CredibleSets:
    """Return the sets of `names`, or of all the quantities whose draws are `values`.

    `loglik` and each of `values` have an entry for each of the `draws`. `components` is any number at which
    the run held m, and `effort` multiplies the work of the search.

    What was `kept` of these draws at this level is not sought again. `earlier` ends serve if still inside.
    If the run assumed a `sign`, the other one is searched too. The search runs on the `workers`, by default
    this process's cores, and goes on from the `tasks` that an interrupted one has finished.
    """
    workers = workers or Workers()
    names = list(values if names is None else names)

    # The likelihood set, and the draws inside it.
    fit = criterion(target, draws, loglik)
    bound = float(np.quantile(fit, 1 - level, method="lower"))
    rows = np.flatnonzero(fit >= bound)
    inside = {name: column[rows] for name, column in values.items() if np.isfinite(column[rows]).any()}
    restriction, most = restriction_of(target, np.isfinite(draws.weights).sum(axis=1), components)
    # Too many sampled transition probabilities stay as they were drawn.
    held = draws.transition_probabilities.shape[1] > min(MOVED_TRANSITIONS * effort, MOST_MOVED_TRANSITIONS)
    sample = DrawsInSet(target, draws.take(rows), fit[rows], bound, most, held)

    # A quantity is searched anew unless it was kept from a search with at least this effort.
    at_hand = (*quantities.computable, *target.model.parameters)
    efforts = {name: effort * (name in at_hand) for name in names}  # zero without the code
    old = [name for name in names if kept and kept.efforts.get(name, -1) >= efforts[name]]
    new = [name for name in names if name not in old]
    budget = budget_of(len(fit))
    flat = fit.max() - bound < _FLAT

    ends = {name: extreme_draws(sample, inside[name]) for name in new if name in inside}
    entries, points = {}, {}
    with threadpool_limits(1):  # sums must not depend on the number of cores
        each = budget * min(effort, 1) if ends and not flat else 0
        finder = SignedEndFinder(
            sample, quantities.estimands, inside, sign, each, math.ceil(effort), workers, tasks
        )
        ends |= finder.find([name for name in ends if name in at_hand])
        if kept and not new:
            share, note = kept.ellipsoid_share, kept.ellipsoid_note
        else:
            in_ellipsoid, note = ellipsoid(target.model, target.counts, draws, level, workers)
            share = None if in_ellipsoid is None else float(in_ellipsoid.mean())

    # Each quantity's entry, in which earlier ends that lie further out take the place of the new ones.
    for name in new:
        assumed = None
        if name in ends:
            # Where a search can be made, what was asked before at other levels or lengths must not matter.
            alike = [sets for sets in earlier if name not in at_hand or sets.likelihood_bound == bound]
            ends[name] = _inherited(ends[name], name, bound, alike, finder.ruled_out)
            searched = (finder.reached and name in at_hand) or _had_both_signs(name, bound, alike)
            assumed = sign.to_dict() if sign and not (finder.ruled_out or searched) else None
            points[name] = [_record(end) for end in ends[name]]
        entries[name] = _entry(_range(values[name], in_ellipsoid), _range(values[name], rows), ends.get(name))
        entries[name]["assumed_sign"] = assumed
        if (
            in_ellipsoid is not None
            and in_ellipsoid.any()
            and quantities.divides_by_zero(name, draws.take(in_ellipsoid))
        ):
            entries[name]["status"]["ellipsoid"] = ["unbounded"] * 2
    for name in old:
        assert kept is not None
        entries[name], efforts[name] = kept.by_quantity[name], kept.efforts[name]
        if name in kept.points:
            points[name] = kept.points[name]

    notes = [note] if note else []
    notes += _scope_notes(restriction, {name: values[name] for name in names})
    if flat:
        notes.append("The likelihood hardly varies over the draws, so its set is only their range.")
    elif budget * max(efforts.values(), default=effort) < LEAST_BUDGET:
        notes.append("With so few draws, the likelihood set is only their range. Raise --draws or --effort.")
    else:
        unsettled = [name for name in points if "unsettled" in entries[name]["status"]["likelihood"]]
        notes += _advice(sample, unsettled, [name for name in unsettled if not efforts[name]])
    by_quantity = {name: entries[name] for name in names}
    return CredibleSets(
        level=level,
        by_quantity=by_quantity,
        ellipsoid_share=share,
        likelihood_bound=bound,
        notes=notes,
        points=points,
        efforts=efforts,
        ellipsoid_note=note,
        restriction=restriction,
    )


def _scope_notes(restriction: str | None, values: Mapping[str, np.ndarray]) -> list[str]:
    """Say which shocks and which draws the sets leave out."""
    notes = []
    if restriction:
        notes.append(
            f"This run allows only {restriction}, so its sets may miss the truth, and are not sets for the "
            "identified set. For those, use the default prior of m, and no `components` or `smoothness`."
        )
    if undefined := [name for name, draws in values.items() if not np.isfinite(draws).all()]:
        notes.append(f"Sets leave out the draws at which a quantity is undefined: {', '.join(undefined)}.")
    return notes


def _range(column: np.ndarray, rows: np.ndarray | None) -> list[float] | None:
    """Return the least and greatest finite value in these rows, or None if there is none."""
    kept = np.empty(0) if rows is None else column[rows]
    kept = kept[np.isfinite(kept)]
    return [float(kept.min()), float(kept.max())] if kept.size else None


def _entry(
    in_ellipsoid: list[float] | None, drawn: list[float] | None, ends: list[Endpoint] | None
) -> dict[str, Any]:
    """Return one quantity's entry of `CredibleSets.by_quantity`.

    `in_ellipsoid` and `drawn` are its ranges over the draws inside each set, and `ends` are the likelihood
    set's after any search.
    """
    status = {kind: ["unsettled", "unsettled"] for kind in KINDS}
    if ends:
        status["likelihood"] = [end.status for end in ends]
    return {
        "ellipsoid": in_ellipsoid,
        "likelihood": [end.value for end in ends] if ends else None,
        "settled": {kind: [each == "settled" for each in status[kind]] for kind in KINDS},
        "status": status,
        "likelihood_draws": drawn,
        "assumed_sign": None,
    }


def no_sets() -> dict[str, Any]:
    """Return the entry of a quantity that has neither set."""
    return _entry(None, None, None)


def _record(end: Endpoint) -> dict[str, Any]:
    """Return the raw parameters of an endpoint, without padding, with its criterion and multiplier."""
    used = ~np.isnan(end.point.weights[0])
    record = {
        field: (part[0, used] if field in COMPONENT_FIELDS else part[0]).tolist()
        for field, part in end.point.arrays.items()
    }
    return {**record, "criterion": float(end.criterion), "multiplier": end.multiplier}


def _had_both_signs(name: str, bound: float, earlier: Sequence[CredibleSets]) -> bool:
    """Return whether an earlier search for this quantity, at this bound, assumed no sign."""
    alike = [sets for sets in earlier if name in sets.points and sets.likelihood_bound == bound]
    return any(not sets.by_quantity[name]["assumed_sign"] for sets in alike)


def _inherited(
    ends: list[Endpoint], name: str, bound: float, earlier: Sequence[CredibleSets], one_sign: bool
) -> list[Endpoint]:
    """Return `ends`, or in their place earlier endpoints that lie further out and still inside.

    An earlier end keeps its status if it was unbounded, or if it was found for the same set: at this `bound`,
    and with no assumed sign unless the set has only that `one_sign`. It is settled too if it is close to a
    new end that is.
    """
    ends = list(ends)
    for sets in (sets for sets in earlier if name in sets.points):
        entry = sets.by_quantity[name]
        for side, sign in enumerate((-1, 1)):
            record, value = sets.points[name][side], entry["likelihood"][side]
            status: Status = entry["status"]["likelihood"][side]
            further = sign * (value - ends[side].value)
            if record["criterion"] >= bound and further > 0 and ends[side].status != "unbounded":
                point = draw_of_point(record, ends[side].point.family)
                same_set = sets.likelihood_bound == bound and (one_sign or not entry["assumed_sign"])
                holds = status == "unbounded" or same_set
                length = abs(ends[1].value - ends[0].value)
                if ends[side].status == "settled" and further <= AGREEMENT * length:
                    status, holds = "settled", True
                status = status if holds else "unsettled"
                ends[side] = Endpoint(value, status, point, record["criterion"], record.get("multiplier"))
    return ends


def _advice(sample: DrawsInSet, unsettled: list[str], lacking: list[str]) -> list[str]:
    """Return notes on why ends are `unsettled`, and what to do. Those `lacking` have no code at hand."""
    notes = []
    if lacking:
        notes.append(
            f"The Python code of {listed(lacking)} is not in the run folder, so no new search was made. "
            "`parddc counterfactual` with the specification makes one."
        )
    if sample.holds_transitions:
        unknown = sample.draws.transition_probabilities.shape[1]
        remedy = f" With --effort {math.ceil(unknown / MOVED_TRANSITIONS)} it moves them too."
        notes.append(
            f"The search left the {unknown:,} unknown transition probabilities as drawn, so no end of the "
            f"likelihood set can settle.{remedy if unknown <= MOST_MOVED_TRANSITIONS else ''}"
        )
    elif len(unsettled) > len(lacking):
        notes.append("To search longer for an unsettled end, name its --quantity with a larger --effort.")
    return notes
