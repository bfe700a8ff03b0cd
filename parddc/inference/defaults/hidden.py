"""Chooses the defaults for hidden types: priors of their shares, and an order where they are mere labels.

A posterior has a copy of each mode for every relabelling. The order keeps one: of a draw's labellings, that
whose payoffs in the visited states are nearest to the logit fit's. Its limits lie midway between the copies.
Each limit is a *table* of weights by parameter, whose weighted sum may not be negative.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.inference.defaults.reference import ReferenceFit
from parddc.inference.defaults.restrictions import Restrictions
from parddc.likelihood.histories import TypeHistories
from parddc.model.label_switching.measured_means import mean_factors
from parddc.model.label_switching.relabellings import Relabelling, payoff_factors, relabellings, usual_order
from parddc.model.model import Model
from parddc.model.parameters.at_values import model_at
from parddc.model.parameters.kinds import Kind, names_of_kind
from parddc.model.parts.nonlinear import names_of
from parddc.outcomes.standardisation import candidate_terms
from parddc.sampler.prior import Rows
from parddc.support.checks import check_keys
from parddc.support.words import Caution, listed

ODDS_SD = 2.0  # of a type's log odds at the mean first state, and of one standard deviation's effect on them


def share_priors(observations: TypeHistories, reference: ReferenceFit | None) -> dict[int, Rows]:
    """Return the priors of the types' log odds by index, each wide enough to hold its logit estimate."""
    masses = np.bincount(observations.group, observations.weights)
    means = np.average(observations.design, axis=0, weights=masses)
    spreads = np.sqrt(np.average((observations.design - means) ** 2, axis=0, weights=masses))
    sizes = np.maximum(np.abs(observations.design).max(axis=0), 1e-300)
    sds = ODDS_SD / np.where(spreads > 1e-10 * sizes, spreads, np.maximum(sizes, 1))
    # The constant is the log odds where all regressors are zero, so it takes on the slopes' spread too.
    sds[0] = np.linalg.norm(sds * means)
    found: dict[int, Rows] = {}
    for (_, term), index in np.ndenumerate(observations.types.columns(observations.model.parameters)):
        fitted = reference is not None and np.isfinite(reference.covariance[index, index])
        reach = abs(reference.theta[index]) if reference and fitted else 0.0
        found[int(index)] = [[1.0, 0.0, float(max(sds[term], reach))]]
    return found


def _broken(each: Relabelling, stated: Mapping[int, Any], reflected: Any) -> list[int]:
    """Return the parameters whose `stated` sign or prior is not that of the one that takes their place.

    `stated` is by index. `reflected(own, way)` gives a sign or prior, in a form that can be compared, once
    its parameter is multiplied by `way`, which is 1 or -1.
    """
    found = []
    for index, own in stated.items():
        row = np.round(each.matrix[index], 8)
        other = int(np.abs(row).argmax())
        # Whether the relabelling merely puts another parameter, or its negative, in this one's place.
        moved = np.count_nonzero(row) == 1 and abs(row[other]) == 1 and abs(each.shift[index]) < 1e-8
        if not (moved and other in stated and reflected(own, 1) == reflected(stated[other], row[other])):
            found.append(index)
    return found


def _tables(model: Model, rows: np.ndarray, sizes: np.ndarray) -> list[dict[str, float]]:
    """Return the distinct rows by parameter, without what is only rounding beside features of these sizes."""
    effects = np.abs(rows) / np.maximum(sizes, 1e-300)
    rows = np.where(effects > 1e-9 * effects.max(axis=1, keepdims=True), rows, 0.0)
    rows = rows[rows.any(axis=1)]
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    rows = rows[np.sort(np.unique(np.round(rows, 9), axis=0, return_index=True)[1])]
    return [{name: float(x) for name, x in zip(model.parameters, row, strict=True) if x} for row in rows]


def _swap_in_parameters(model: Model, held: Mapping[str, float]) -> bool:
    """Return whether more types are alike once the Parameters with the same bounds are equal.

    Types can then swap labels by swapping those Parameters, which no linear relabelling shows. The test puts
    each free Parameter at the same arbitrary share of its range.
    """
    if not (model.nonlinear and names_of_kind(model, Kind.BOUNDED)):
        return False
    if model.measurements:  # whose values, and not the payoffs alone, must then be alike
        means = mean_factors(model)
        if not np.allclose(means, means[0]):
            return False
    low, high = model.nonlinear.bounds
    names, tied = names_of(model.nonlinear), low + (high - low) / np.sqrt(5)
    values = [held.get(name, value) for name, value in zip(names, tied, strict=True)]
    when_equal = relabellings(model_at(model, np.array(values)), held, constants=True)
    return len(when_equal) > len(relabellings(model, held, constants=True))


def type_order(
    restrictions: Restrictions, observations: TypeHistories, fitted: np.ndarray | None
) -> tuple[list[dict[str, float]], list[str]]:
    """Return the default of `prior.order`, from the logit's estimates if there are any, and notes on it.

    It rules out only the relabellings that keep the stated signs and priors, since only those make exact
    copies of the posterior.
    """
    model, notes = restrictions.model, []
    held = {model.parameters[index]: value for index, value in restrictions.numbers.items()}
    signs = {model.parameters.index(name): sign for name, sign in restrictions.signs.items()}
    swaps = [
        each
        for each in relabellings(model, held, constants=True)[1:]
        if not _broken(each, signs, np.multiply)
    ]
    broken = [
        _broken(each, restrictions.priors, lambda rows, way: sorted((w, way * m, s) for w, m, s in rows))
        for each in swaps
    ]
    if names := sorted({model.parameters[index] for own in broken for index in own}):
        notes.append(
            Caution(
                f"the payoffs treat some types alike, but the priors of {listed(names)} do not, so their "
                "labels are left free. If chains then disagree, state a sign or prior.order."
            )
        )
    if _swap_in_parameters(model, held):
        notes.append(
            Caution(
                "types with Parameters of their own can swap labels, and no order keeps them apart. If "
                "chains disagree, give those Parameters bounds that do not overlap, or state prior.order."
            )
        )
    if not (orders := [each.order for each, own in zip(swaps, broken, strict=True) if not own]):
        return [], list(notes)
    tables, how = _order_tables(restrictions, observations, fitted, held, orders)
    note = f"Types that the model treats alike can swap labels, so prior.order keeps the labelling {how}."
    return tables, [note, *notes]


def _order_tables(
    restrictions: Restrictions,
    observations: TypeHistories,
    fitted: np.ndarray | None,
    held: Mapping[str, float],
    orders: list[list[int]],
) -> tuple[list[dict[str, float]], str]:
    """Return the tables that prefer one labelling to each of these `orders` of the types, and it in words.

    With F the factors of the types' features, the payoffs F theta are nearer to the fit's than their permuted
    copy is where (F fitted) . (F - F[order]) theta >= 0. The measurements' means take the payoffs' place if
    the order changes them. Without a `fitted` point, the model's usual order serves.
    """
    model = restrictions.model
    visits = observations.counts.sum(axis=-1)[..., observations.types.twins].sum(axis=-1)
    means = mean_factors(model, visits + 1e-6 * visits.mean(), fitted)
    # In the middle of the bounds, a feature may be orders of magnitude from its size at the fit.
    moving = np.isin(model.parameters, candidate_terms(model, held).scaled)
    if fitted is not None and (model.measurements or moving[restrictions.open + restrictions.logit].any()):
        model = model_at(model, fitted)
    factors = payoff_factors(model, visits + 1e-6 * visits.mean())[..., : model.n_parameters]
    if fitted is not None:
        pivot, how = factors @ fitted, "whose payoffs are nearest to the logit fit's"
        rows = [np.einsum("sr,srp->p", pivot, factors - factors[order]) for order in orders]
        # Measurements tell types apart more sharply than payoffs do, and the payoffs move with their means.
        for place, order in enumerate(orders):
            changes = means - means[order]
            if (np.linalg.norm(changes, axis=(0, 1)) > 1e-9 * np.linalg.norm(means, axis=(0, 1))).any():
                rows[place] = np.einsum("sr,srp->p", means @ fitted, changes)
                how = "whose measurements' means are nearest to the logit fit's"
    else:
        scores, words = usual_order(model)
        how = f"in ascending order of {words}"
        rows = [np.arange(len(order)) @ (scores - scores[order]) for order in orders]
    sizes = np.linalg.norm(factors, axis=(0, 1)) + np.linalg.norm(means, axis=(0, 1))
    return _tables(model, np.array(rows), sizes), how


def check_order(model: Model, order: Any) -> None:
    """Refuse an order that is stated without types, or of what is no coefficient of payoffs or of means."""
    if order and not model.types:
        raise InputError("prior.order tells hidden types apart, but the model has none. Leave it out.")
    means = set(names_of_kind(model, Kind.MEAN))
    for table in order or ():
        check_keys(table, names_of_kind(model, Kind.COEFFICIENT, Kind.MEAN), "prior.order")
        if table.keys() & means and table.keys() - means:
            raise InputError(
                "prior.order: a table weighs coefficients of the payoffs or those of the measurements' "
                "means, which have other units. Give each kind a table of its own."
            )
