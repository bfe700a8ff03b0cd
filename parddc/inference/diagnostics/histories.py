"""Tests whether one fitted point reproduces the units' histories. Nothing is simulated.

A row's residual is the indicator of its choice less the choice's chance. In a Markov model nothing in a
unit's past foretells it, given the state and the type. Three score tests look for something that does:

    totals        the sum of the unit's earlier residuals, as if units differed for good
    lags          its last two choices, as if the state lacked something recent
    first state   with hidden types, a variable of the first state that tells of the type

Each score is divided by the root of its clusters' squares, so the tests allow for weights and clusters. They
are conservative where a few clusters outweigh the rest, and fitting the parameters makes them more so.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from parddc.inference.diagnostics.fitted_point import LEVEL, FittedPoint
from parddc.inference.diagnostics.state_groups import MOST_GROUPS

# A score of n clusters is at most the root of n times its error, and the level needs 3 times. With fewer than
# twice the 9 clusters that this takes, silence would say nothing.
LEAST_CLUSTERS = 18
SHRINKAGE = 5.0  # rows at zero that join each state's mean, so that a seldom-seen state adds little noise


class HistoryCheck(NamedTuple):
    """Holds the result of the check. `totals` and `lags` are standard normal under the model."""

    clusters: int  # that have a unit with more than one choice
    totals: float = 0.0
    lags: float = 0.0
    persistence_p_value: float = 1.0  # this one and the next allow for the number of tests
    first_state_p_value: float = 1.0
    variable: str | None = None  # of the first state: the one that tells most of the type

    @property
    def judged(self) -> bool:
        """Whether the data have histories enough."""
        return self.clusters >= LEAST_CLUSTERS

    @property
    def p_value(self) -> float:
        """That of all the tests together, by Bonferroni's rule."""
        return min(self.persistence_p_value, self.first_state_p_value)

    @property
    def rejects(self) -> bool:
        """Whether the data reject the model's histories."""
        return self.p_value < LEVEL


class _Persistence:
    """Computes the scores of what a unit's past foretells of its present residual.

    The past is measured from its mean among other clusters' rows in the same state. A chance
    that is wrong in some state, where units stay, then does not pass for persistence.
    """

    def __init__(self, point: FittedPoint) -> None:
        self._point, panel = point, point.panel
        self._cluster = panel.cluster[panel.unit]
        # A visit is all the rows of one cluster in one state.
        visits, self._visit = np.unique(self._cluster * len(point.visited) + point.place, return_inverse=True)
        cluster, self._visit_place = np.divmod(visits, len(point.visited))
        self._visit_copies = point.cluster_copies[cluster]
        self._shrinkage = SHRINKAGE * point.sizes.mean()

    def _sum_over_others(self, by_row: np.ndarray) -> np.ndarray:
        """Return, for each visit, the sum over its state's rows, less those of one copy of its cluster."""
        own = np.bincount(self._visit, by_row)
        return np.bincount(self._visit_place, own)[self._visit_place] - own / self._visit_copies

    def _earlier(self, residuals: np.ndarray) -> np.ndarray:
        """Return for each row the sum of the residuals of its unit's earlier choices.

        A row that counts several choices gets the mean of that sum over them.
        """
        point = self._point
        counted = point.repeats * residuals
        before = np.cumsum(counted) - counted
        return before - before[point.starts][point.panel.unit] + (counted - residuals) / 2

    def _last_two(self, made: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Count how much more often a choice was `made` in the last two periods than its present chance says.

        Past residuals would not do. Where the state holds the last choice, a large one marks a unit that has
        just switched, and persistence makes such a unit likelier to switch back.
        """
        one_back = np.r_[False, self._point.panel.moves_on[:-1]]
        two_back = one_back & np.roll(one_back, 1)
        return one_back * (np.roll(made, 1) - chances) + two_back * (np.roll(made, 2) - chances)

    def statistics(self) -> tuple[float, float]:
        """Return the standardised scores of the totals and of the lags.

        Each sums, over rows, choices and hidden types, the weighted residual times a centred measure of the
        unit's past: `earlier` for the totals, and `recent` for the lags.
        """
        point, panel = self._point, self._point.panel
        totals, lags = np.zeros((2, len(panel.unit)))
        lags_variance = 0.0
        choices = point.model.n_choices
        for kind, beliefs in enumerate(point.beliefs.T):
            weights = panel.weight * beliefs[panel.unit]
            others = self._sum_over_others(weights) + self._shrinkage
            mean, square = np.zeros((2, len(weights)))  # of `recent`, over the choices that a row might make
            for choice in range(1 if choices == 2 else choices):  # two choices mirror each other
                made, chances = panel.choice == choice, point.chances[point.place, kind, choice]
                residuals = made - chances
                earlier, recent = (
                    past - (self._sum_over_others(weights * past) / others)[self._visit]
                    for past in (self._earlier(residuals), self._last_two(made, chances))
                )
                totals += weights * residuals * earlier
                lags += weights * residuals * recent
                mean += chances * recent
                square += chances * recent**2
            lags_variance += (weights * point.sizes) @ (square - mean**2)
        # Where a rare choice happens never to be repeated, the clusters' scores are all small and negative.
        # So the lags, which are tested on both sides, get at least the variance that the model gives them.
        return self._standardised(totals, 0.0), self._standardised(lags, lags_variance)

    def _standardised(self, by_row: np.ndarray, least_variance: float) -> float:
        """Return the sum of a score over rows, divided by its standard error from the clusters' totals."""
        scores = np.bincount(self._cluster, by_row)
        variance = max((scores**2 / self._point.cluster_copies).sum(), least_variance)
        return float(scores.sum() / np.sqrt(variance)) if variance > 0 else 0.0


def _terms_of(values: np.ndarray) -> np.ndarray:
    """Return the columns that `shares_by` would make of a variable, unless they are too many."""
    if values.dtype.kind != "U":
        return (values - values[0])[:, None].astype(float)
    words, word = np.unique(values, return_inverse=True)
    return np.eye(len(words))[word, 1:] if len(words) <= MOST_GROUPS else np.empty((len(values), 0))


def _first_state_p_values(point: FittedPoint) -> dict[str, float]:
    """Return, by variable of the first state, the p-value of the score test that the types' shares ignore it.

    The variables that the shares depend on already are the model's `shares_by`. A unit's score is its chance
    of a type given its history, less the type's share, times what is new in the variable.
    """
    model, panel, types = point.model, point.panel, point.model.types
    if not (types and panel.timed):
        return {}
    first, weights = panel.state[point.starts], panel.weight[point.starts]
    design = types.design(model.states, first)
    shares = np.exp(types.log_shares(model.parameters, point.theta[None], design)[0])
    surprises = weights[:, None] * (point.beliefs - shares)[:, 1:]
    roots, p_values = np.sqrt(weights)[:, None], {}
    for name in types.seen:
        terms = _terms_of(model.states[name][first])
        if not terms.any():
            continue
        new = terms - design @ np.linalg.lstsq(roots * design, roots * terms)[0]
        new = new[:, np.abs(new).max(axis=0) > 1e-8 * np.abs(terms).max()]  # what the shares do not yet hold
        if not new.size:
            continue
        by_unit = (surprises[:, :, None] * new[:, None]).reshape(len(new), -1)
        scores = np.column_stack([np.bincount(panel.cluster, column) for column in by_unit.T])
        variance = scores.T @ (scores / point.cluster_copies[:, None])
        total = scores.sum(axis=0)
        solved, _, rank, _ = np.linalg.lstsq(variance, total, rcond=1e-10)
        p_values[name] = float(chdtrc(max(rank, 1), max(total @ solved, 0)))
    return p_values


def _clusters_with_histories(point: FittedPoint) -> int:
    """Count the independent clusters that have a unit with more than one choice."""
    panel = point.panel
    if not panel.has_ids:
        return 0
    choices = np.bincount(panel.unit, point.repeats)
    return round(point.cluster_copies @ (np.bincount(panel.cluster, choices > 1) > 0))


def check_histories(point: FittedPoint) -> HistoryCheck:
    """Test whether residuals persist within units, and whether first states tell of any hidden types."""
    clusters = _clusters_with_histories(point)
    if clusters < LEAST_CLUSTERS:
        return HistoryCheck(clusters)
    totals, lags = _Persistence(point).statistics()
    # Lasting differences can only make the totals positive, but a unit may avoid its last choice.
    persistence = [ndtr(-totals)]
    if point.panel.moves_on.any():
        persistence.append(2 * ndtr(-abs(lags)))
    by_variable = _first_state_p_values(point)
    variable = min(by_variable, key=by_variable.__getitem__, default=None)
    first_state = len(by_variable) * by_variable[variable] if variable else 1.0
    tests = len(persistence) + bool(by_variable)
    return HistoryCheck(
        clusters,
        totals,
        lags,
        persistence_p_value=min(tests * float(min(persistence)), 1.0),
        first_state_p_value=min(tests * first_state, 1.0),
        variable=variable,
    )
