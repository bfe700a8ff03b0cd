"""Finds the changes in welfare that depend on a level of payoffs which choices do not identify.

Adding h(x) - discount * E[h(next state) | x, d] to every payoff, and h to any terminal values, changes no
choice and raises Emax by h(x), whatever the function h. A model settles on one h by what it sets to zero.
A change in welfare is free of that normalisation if the counterfactual adds definite amounts to payoffs or
closes choices. In general it is not if the counterfactual changes the discount, the horizon or the
transitions, or changes a part of the payoffs that the normalisation defines (Kalouptsidi, Scott and
Souza-Rodrigues, 2021, "Identification of counterfactuals in dynamic discrete choice models").

A feature that measures something, such as a price, is taken at its word: the model says who pays it. So
changing that feature or its coefficient adds definite amounts. The coefficient of a dummy, such as an
intercept, is only the gap between two groups of payoffs, and could as well be booked to the other group.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parddc.model.building.points import on_grid
from parddc.model.model import Model
from parddc.model.parts.nonlinear import Nonlinear, names_of
from parddc.model.parts.possible import real_cells
from parddc.outcomes.catalogue import Catalogue
from parddc.outcomes.counterfactuals.scenario import Scenario
from parddc.outcomes.kinds.welfare import Welfare
from parddc.outcomes.quantity import Reference, quantity_name
from parddc.outcomes.remarks import family_of
from parddc.support.words import listed

# A model that is built again differs from the first by rounding, which is far below this.
_ROUNDING = 1e-9


class _Cause(NamedTuple):
    """Says why welfare depends on a level, in words that follow "the counterfactual", and what to do."""

    change: str
    remedy: str


_DISCOUNT = _Cause(
    "changes the discount, which reweighs any constant in all payoffs",
    "compare welfare under one discount only",
)
_HORIZON = _Cause(
    "changes the horizon, and so how often any constant in all payoffs is paid",
    "compare welfare over one horizon only",
)
_TRANSITIONS = _Cause(
    "changes the transitions, which reweighs any payoff that all choices of a state share",
    "rely on it only if theory, and not a normalisation, says what each state pays",
)
_TERMINAL = _Cause(
    "replaces the terminal values, whose level no choice reveals",
    "rely on it only if the new values less the old are the amounts that the policy pays",
)


def welfare_cautions(model: Model, estimands: Catalogue) -> dict[str, str]:
    """Return a sentence for each quantity of welfare whose counterfactual makes it depend on a level.

    The keys are "COUNTERFACTUAL.OUTCOME" and "COUNTERFACTUAL.OUTCOME.change". Those two share a sentence, and
    so do all points of a curve, and the formulas that name them.
    Only what a run folder stores is read, so outcomes in Python are not judged.
    """
    outcomes = [name for name, outcome in estimands.outcomes.items() if isinstance(outcome, Welfare)]
    if not outcomes:
        return {}
    baseline = on_grid(model)
    changed_models = {scenario.model for scenario in estimands.scenarios.values()}
    of_model = {changed: list(_model_causes(baseline, changed)) for changed in changed_models if changed}
    curve_of = {point: name for name, curve in estimands.curves.items() for point in curve.points}

    cautions = {}
    for name, scenario in estimands.scenarios.items():
        causes = list(_parameter_causes(baseline, scenario))
        if scenario.model:
            causes += of_model[scenario.model]
        if not causes:
            continue
        for outcome in outcomes:
            cautions[quantity_name(name, outcome)] = _sentence(
                family_of(estimands, outcome), curve_of.get(name, name), causes
            )
    # A change or a formula that reads such a quantity gets its sentence too.
    for name in estimands.quantities if cautions else ():
        named = (leaf.name for leaf in estimands.all_leaves(name) if isinstance(leaf, Reference))
        if sentence := next(filter(None, map(cautions.get, named)), None):
            cautions[name] = sentence
    return cautions


def _sentence(outcome: str, counterfactual: str, causes: list[_Cause]) -> str:
    """Say what cannot be trusted, why, and what to do. A repeated cause or remedy is given once."""
    changes = ", and ".join(dict.fromkeys(cause.change for cause in causes))
    remedies = ", and ".join(dict.fromkeys(cause.remedy for cause in causes))
    return (
        f"The change in welfare ({outcome}) under {counterfactual} depends on a level of payoffs that the "
        f"data do not identify, because the counterfactual {changes}; {remedies}."
    )


def _parameter_causes(baseline: Model, scenario: Scenario) -> Iterator[_Cause]:
    """Yield the causes among the parameters that a scenario sets, scales, shifts or replaces by a number."""
    kept = (scenario.model or baseline).parameters
    for index, name in enumerate(baseline.parameters):
        if name in kept and scenario.factors[index] == 1 and scenario.shifts[index] == 0:
            continue
        if baseline.nonlinear and name in names_of(baseline.nonlinear):
            yield from _nonlinear_causes(baseline.nonlinear, name)
        elif place := _place_of_dummy(baseline, index):
            yield _Cause(
                f"changes {name}, which is only a gap between payoffs, and puts the whole change on {place}",
                "say which choices gain or lose, and by how much, with the key payoffs",
            )


def _place_of_dummy(model: Model, index: int) -> str | None:
    """Return in words where a parameter's feature is not zero, or None unless it is a dummy.

    A dummy has at most two values. The words name some choices, or else the terminal values.
    """
    real = real_cells(model.payoff_cells, model.possible)
    feature = np.where(real, model.features[..., index], 0)
    if feature.any():
        choices = [repr(name) for choice, name in enumerate(model.choices) if feature[..., choice].any()]
        return listed(choices) if _has_at_most_two_values(feature[real]) else None
    if model.horizon is None:
        return None
    terminal = model.terminal_features[_last_states(model), index]
    return "the terminal values" if terminal.any() and _has_at_most_two_values(terminal) else None


def _has_at_most_two_values(values: np.ndarray) -> bool:
    """Return whether every value is the least or the greatest, up to rounding."""
    from_nearer_end = np.minimum(values - values.min(), values.max() - values)
    return bool(from_nearer_end.max() <= _ROUNDING * np.ptp(values))


def _last_states(model: Model) -> np.ndarray:
    """Return a mask of the states that the last period of a horizon may lead to."""
    return np.ones(model.n_states, dtype=bool) if model.possible is None else model.possible[-1]


def _nonlinear_causes(nonlinear: Nonlinear, name: str) -> Iterator[_Cause]:
    """Yield a cause for each part of the model that moves with the nonlinear parameter of this name."""
    index = names_of(nonlinear).index(name)
    # Evaluate all expressions at two points that differ in this parameter alone.
    first, second = nonlinear.trials()[:2]
    moved = first.copy()
    moved[index] = second[index]
    before, after = nonlinear.tape(np.array([first, moved])).T
    moving_nodes = np.flatnonzero(before != after)

    if nonlinear.discount in moving_nodes:
        yield _DISCOUNT
    if np.isin(nonlinear.moves.node, moving_nodes).any():
        yield _TRANSITIONS
    payoff_nodes = [places[-1] for places in (nonlinear.features, nonlinear.terminal) if places.size]
    if any(np.isin(nodes, moving_nodes).any() for nodes in payoff_nodes):
        yield _Cause(
            f"changes {name}, with which any constant in all payoffs may move",
            f"compare welfare at one value of {name} only",
        )


def _model_causes(baseline: Model, changed: Model) -> Iterator[_Cause]:
    """Yield the causes among the differences between two models."""
    if abs(changed.discount - baseline.discount) > _ROUNDING * (1 - baseline.discount):
        yield _DISCOUNT
    if changed.horizon != baseline.horizon:
        yield _HORIZON
        return  # the arrays of the two cannot be compared
    before = real_cells(baseline.available, baseline.possible)
    after = real_cells(changed.available, changed.possible)
    in_both = np.logical_and(
        real_cells(baseline.joint.available, baseline.possible),
        real_cells(changed.joint.available, changed.possible),
    )
    if _transitions_differ(baseline.joint, changed.joint, in_both):
        yield _TRANSITIONS
    if baseline.horizon is not None and _terminal_is_replaced(baseline, changed):
        yield _TERMINAL
    for choice, name in enumerate(baseline.choices):
        if after[..., choice].any() and not before[..., choice].any():
            yield _Cause(
                f"opens {name!r}, which the data never offer",
                f"rely on it only if theory says what {name!r} pays compared with the others",
            )


def _transitions_differ(baseline: Model, changed: Model, cells: np.ndarray) -> bool:
    """Return whether any of these cells leads elsewhere in the changed model."""
    periods = max(len(baseline.given_transitions), len(changed.given_transitions))
    by_period = cells.reshape(periods, -1, *cells.shape[-2:]).max(axis=1)
    # Means of random values tell rows apart, without writing out those that are kept as products.
    probes = np.random.default_rng(0).uniform(-1, 1, (baseline.n_states, 2))
    for period, choice in np.ndindex(periods, baseline.n_choices):
        old = baseline.given_transitions[period % len(baseline.given_transitions)][choice]
        new = changed.given_transitions[period % len(changed.given_transitions)][choice]
        if (abs(new @ probes - old @ probes)[by_period[period, :, choice]] > _ROUNDING).any():
            return True
    return False


def _terminal_is_replaced(baseline: Model, changed: Model) -> bool:
    """Return whether terminal values change, other than in a feature that already measured something."""
    states = _last_states(baseline) & _last_states(changed)
    if not np.allclose(baseline.terminal_values[states], changed.terminal_values[states], _ROUNDING, 0):
        return True
    for index, name in enumerate(baseline.parameters):
        if name not in changed.parameters:
            continue
        old = baseline.terminal_features[states, index]
        new = changed.terminal_features[states, changed.parameters.index(name)]
        if not np.allclose(old, new, _ROUNDING, 0) and _has_at_most_two_values(old):
            return True
    return False
