"""Offers every figure of a run, as `Run.figures`."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from parddc.errors import InputError
from parddc.inference.diagnostics.predictive import PredictiveCheck, thinned_draws
from parddc.inference.predictions.fit_groups import FIGURE_DRAWS, FitGroups
from parddc.inference.predictions.fitted_run import own_predicted
from parddc.inference.sets.exact import set_of_counts
from parddc.inference.summaries.curves import curves, paths
from parddc.inference.summaries.posterior import Posterior
from parddc.inference.summaries.summary import logit_of
from parddc.report.figures import chains, identified, marginals, model_fit, shares
from parddc.report.figures.style import STYLE
from parddc.shocks.marginals import median_scale
from parddc.support.checks import check_level
from parddc.support.words import suggest

MOST_PANELS = 48  # in one figure
_SHOCK_DRAWS = 4000  # behind the bands of the shocks' densities, at most
Arguments = ParamSpec("Arguments")
Names = str | Sequence[str] | None


def _styled(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Make a function draw in the style that all figures share."""

    @wraps(draw)
    def in_style(*args: Arguments.args, **keywords: Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(STYLE):
            return draw(*args, **keywords)

    return in_style


def _chosen(names: Names, default: Sequence[str], known: Sequence[str], what: str) -> list[str]:
    """Return the `names` to draw, or else the `default`. Refuse unknown ones, none, and too many."""
    if names is None:
        names = default
    wanted = [names] if isinstance(names, str) else list(names)
    for name in wanted:
        if name not in known:
            raise InputError(f"The run has no {what} {name!r} to draw. {suggest(name, known)}")
    if not wanted:
        raise InputError(f"There is no {what} to draw in this figure.")
    if len(wanted) > MOST_PANELS:
        raise InputError(
            f"A figure holds at most {MOST_PANELS} names, not {len(wanted)}. Name those to draw."
        )
    return wanted


def main_outcomes(posterior: Posterior) -> list[str]:
    """Return the outcomes' quantities, less points of curves and paths, and what a policy leaves alone."""
    estimands = posterior.folder.estimands
    others = {*estimands.on_curves, *estimands.on_paths, *estimands.unchanged(posterior.values)}
    return [name for name in posterior.outcomes if name not in others]


class Figures:
    """The report's figures, one method each. Names are given singly or in a list of at most 48.

    Example:
        >>> run.figures.shocks().savefig("shocks.pdf")  # of a `Run`
    """

    def __init__(self, posterior: Posterior, summarise: Callable[[float, list[str]], dict[str, Any]]) -> None:
        posterior.folder.require_draws()
        self._posterior, self._folder = posterior, posterior.folder
        self._model = posterior.folder.target.model
        self._summarise = summarise

    def _summary(self, level: float, names: Iterable[str]) -> dict[str, Any]:
        return self._summarise(level, list(names))

    def _values(self, names: Names, default: Sequence[str], what: str) -> dict[str, np.ndarray]:
        """Return the draws of the chosen quantities, which must be defined in every draw."""
        values = self._posterior.values
        defined = [name for name, draws in values.items() if np.isfinite(draws).all()]
        wanted = _chosen(names, [name for name in default if name in defined], defined, what)
        return {name: values[name] for name in wanted}

    @cached_property
    def _check(self) -> PredictiveCheck:
        if self._posterior.predictive is None:
            raise InputError("The run's data hold no choices, so there is no fit to draw.")
        return self._posterior.predictive

    @cached_property
    def _groups(self) -> FitGroups:
        if not self._folder.target.counts.any():
            raise InputError("The run's data hold no choices, so there is no fit to draw.")
        return FitGroups(own_predicted(self._folder, FIGURE_DRAWS))

    @_styled
    def traces(self, names: Names = None) -> Figure:
        """Traces and rank plots.

        Args:
            names: the quantities to draw; by default m, loglik and the parameters.

        Returns:
            A matplotlib figure.
        """
        values = self._values(names, ["m", "loglik", *self._posterior.parameters], "quantity")
        return chains.traces(values, self._posterior.diagnostics)

    @_styled
    def components(self) -> Figure:
        """The number of mixture components, m, against its prior.

        Returns:
            A matplotlib figure.
        """
        return marginals.components(self._posterior.values["m"], self._posterior.prior_m)

    @_styled
    def parameters(self, names: Names = None, level: float = 0.95) -> Figure:
        """The posterior and prior densities of parameters, with their intervals and credible sets.

        Args:
            names: the parameters to draw; by default all.
            level: the probability of the intervals and sets.

        Returns:
            A matplotlib figure.
        """
        values = self._values(names, self._posterior.parameters, "parameter")
        return marginals.marginals(values, self._posterior.prior, self._summary(level, values))

    @_styled
    def outcomes(self, names: Names = None, level: float = 0.95) -> Figure:
        """The posterior and prior densities of outcomes, with their intervals and credible sets.

        Args:
            names: such as "visits" or "subsidy.visits.change". By default every outcome, its counterfactual
                values and the changes, but for the points of curves.
            level: the probability of the intervals and sets.

        Returns:
            A matplotlib figure.
        """
        values = self._values(names, main_outcomes(self._posterior), "outcome")
        return marginals.marginals(values, self._posterior.prior, self._summary(level, values))

    @_styled
    def curves(self, level: float = 0.95) -> Figure:
        """Outcomes along the values of one parameter, such as a demand curve. The run must have a curve.

        Args:
            level: the probability of the intervals.

        Returns:
            A matplotlib figure.
        """
        check_level(level)
        if not (found := [curve for curve in curves(self._folder, level) if np.isfinite(curve.mean).any()]):
            raise InputError(
                "The run has no curves. They need an outcome, and a counterfactual with a list of values."
            )
        return marginals.curves(found, level)

    @_styled
    def paths(self, names: Names = None, level: float = 0.95) -> Figure:
        """Outcomes over time, with their bands, in the baseline and under each counterfactual.

        Args:
            names: outcomes that have a list of periods; by default all.
            level: the probability of the pointwise bands.

        Returns:
            A matplotlib figure.
        """
        check_level(level)
        known = list(self._folder.estimands.paths)
        wanted = _chosen(names, known, known, "path")
        return marginals.paths([x for x in paths(self._folder, level) if x.baseline.outcome in wanted], level)

    @_styled
    def shocks(self, choices: Names = None, level: float = 0.95) -> Figure:
        """The density and distribution function of each shock less that of choice 0, against the logistic.

        Args:
            choices: the labels of those to draw; by default all but choice 0, which cannot be drawn.
            level: the probability of the pointwise band.

        Returns:
            A matplotlib figure.
        """
        check_level(level)
        known = self._model.choices
        shown = {name: known.index(name) for name in _chosen(choices, known[1:], known[1:], "shock")}
        return model_fit.shocks(thinned_draws(self._folder, _SHOCK_DRAWS), shown, level)

    @_styled
    def fit(self, variables: Any = None, level: float = 0.95, *, log_odds: bool | None = None) -> Figure:
        """Observed and fitted choice shares along state variables, with predictive intervals.

        For any other column of the table, use `run.predict(table).figure(column)`.

        Args:
            variables: a name, a pair such as ("age", "worked") whose second divides the rows, or a list of
                those. A name is a state variable, a horizon's "period", or a static model's parameter, for
                its feature. By default all that vary, each paired with any that all but decides choices.
            level: the probability of the intervals.
            log_odds: whether shares are drawn on the scale of log odds; by default where choices are rare.

        Returns:
            A matplotlib figure.
        """
        if isinstance(variables, tuple) and len(variables) != 2:
            variables = list(variables)
        return shares.along_variables(self._groups, variables, level, log_odds)

    @_styled
    def calibration(self, level: float = 0.95, *, log_odds: bool | None = None) -> Figure:
        """Observed choice shares against fitted probabilities, in bins of rows that have like probabilities.

        Args:
            level: the probability of the predictive intervals.
            log_odds: whether both axes have the scale of log odds; by default where choices are rare.

        Returns:
            A matplotlib figure.
        """
        return shares.calibration(self._groups, level, log_odds)

    @_styled
    def measurement(self, name: str | None = None, variables: Any = None, level: float = 0.95) -> Figure:
        """A measurement's observed and fitted means along state variables, among the rows that have a value.

        Args:
            name: the measurement; by default the model's first.
            variables: as for `fit`; by default the period and all that vary, singly.
            level: the probability of the predictive intervals.

        Returns:
            A matplotlib figure.
        """
        return shares.measured_values(self._groups, name, variables, level)

    @_styled
    def fit_by_state(self, *, log_odds: bool | None = None) -> Figure:
        """Observed choice shares against fitted probabilities, one point a state.

        Args:
            log_odds: whether both axes have the scale of log odds; by default where choices are rare. Shares
                of none or all then lie on the edges.

        Returns:
            A matplotlib figure.
        """
        return shares.by_state(self._check, self._model.choices, log_odds)

    @_styled
    def ladder(self) -> Figure:
        """The temperatures, swap rates and distribution of m on each rung. The run must have two or more.

        Returns:
            A matplotlib figure.
        """
        if (statistics := self._folder.ladder()) is None:
            raise InputError("The run has no ladder to draw. Sample with --rungs 2 or more.")
        return chains.ladder(statistics)

    @_styled
    def identified_set(self, axes: Sequence[str] | None = None) -> Figure:
        """Prior and posterior draws of two parameters of a binary model, over its exact identified set.

        The set is that of the logit fit's choice probabilities, or of a population's own.

        Args:
            axes: the names of the two parameters; by default the first two.

        Returns:
            A matplotlib figure.
        """
        population = "population" in self._folder.document.get("data", {})
        found, exact = set_of_counts(self._model, self._folder.target.counts, axes, population)
        fit = logit_of(self._posterior, 0.95)[0]
        fitted = fit.numbers["quantities"] if fit else {}
        logit = {name: fitted.get(name, {}).get("estimate") for name in found.axes}
        # The set has the scale that the median gives, which need not be the one that the family reports.
        groups = {"posterior": self._posterior.values, "prior": self._posterior.prior}
        for group, values in groups.items():
            if values:
                scale = self._folder.draws(group=group).marginals.scale_factors(median_scale)
                factor = scale.reshape(values["scale"].shape) / values["scale"]
                groups[group] = {name: factor * values[name] for name in found.axes}
        return identified.over_identified_set(found, exact, groups["posterior"], groups["prior"], logit)
