"""Models that are built from functions, and those that must wait for their covariates' values."""

import copy
import operator
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np

from parddc.errors import InputError
from parddc.model.building.arrivals import InterpolatedArrivals
from parddc.model.building.coarse_grids import grid_cautions, moments_by_cell
from parddc.model.building.formulas import Formulas, between_points
from parddc.model.building.points import on_grid, with_other_covariates
from parddc.model.cautions import announce
from parddc.model.labels import describe
from parddc.model.limits import check_horizon
from parddc.model.model import Model
from parddc.model.parts.measurements import checked_measurements
from parddc.model.states.continuous import ContinuousStates, covariates_of
from parddc.model.states.covariates import Covariates, count_of, lacking_among
from parddc.support.checks import at
from parddc.support.words import listed, suggest

# The arguments of `Model` that do not depend on the states, with their defaults
_SETTINGS: dict[str, Any] = {
    "discount": None,
    "horizon": None,
    "hidden": None,
    "shares_by": (),
    "known": {},
    "outcomes": {},
    "defaults": {},
    "measurements": (),
}

# For each model that a `Template` gave, the settings and the builder that it had then
_origins: WeakKeyDictionary[Model, tuple[object, object]] = WeakKeyDictionary()


def from_formulas(formulas: Formulas, parameters: Iterable[str] | None, **settings: Any) -> Model:
    """Return the model that the functions give, or a `Template` if its covariates have no values yet."""
    domain = formulas.domain
    if domain.covariates and not domain.covariates.has_values:
        return Template(formulas, parameters, settings)
    arguments, arrivals = formulas.arguments(settings.pop("horizon"), parameters)
    if domain.grids or domain.covariates:
        columns = arguments["states"]
        arguments["states"] = ContinuousStates(
            columns, domain.grids, 0, formulas, covariates=domain.covariates
        )
    model = Model(**arguments, **settings)
    if isinstance(arrivals, InterpolatedArrivals):
        cautions = grid_cautions(model, moments_by_cell(model, arrivals))
        model.states = cast(ContinuousStates, model.states).changed(cautions=cautions)
        announce(cautions.values())
    return model


class Template(Model):
    """A model whose covariates have no values yet. It has no arrays, and asking for one says so."""

    def __init__(
        self, formulas: Formulas, parameters: Iterable[str] | None, settings: dict[str, Any]
    ) -> None:
        self._formulas, self._settings = formulas, settings
        self._parameters = (
            parameters if parameters is None or isinstance(parameters, str) else list(parameters)
        )
        vars(self).update(copy.deepcopy(_SETTINGS) | {key: x for key, x in settings.items() if x is not None})
        self.horizon, self.choices = check_horizon(self.horizon), formulas.choices
        self.n_choices, self.builder, self.first_stages = len(self.choices), None, ()
        self.measurements = checked_measurements(self.measurements)
        variables = formulas.domain.variables
        if self.hidden in self.covariates.names:
            raise InputError(f"hidden: {self.hidden} is a Covariate, so the data show it. List its values.")
        if self.hidden is not None and self.hidden not in list(variables):
            remedy = suggest(self.hidden, variables)
            raise InputError(f"hidden: there is no state variable {self.hidden!r}. {remedy}")

    @property
    def covariates(self) -> Covariates:
        """The covariates, which have names and kinds but no values."""
        return cast(Covariates, self._formulas.domain.covariates)

    def _needs_values(self) -> InputError:
        return InputError(
            f"The values of {listed(self.covariates.names)} come from a panel, which this model has not met. "
            "After data = parddc.read_data(model, panel), use data.model."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as copying and notebooks ask for
            raise AttributeError(name)
        raise self._needs_values()

    def __repr__(self) -> str:
        return (
            f"<Model: choices {list(self.choices)}, awaiting the values of {listed(self.covariates.names)}>"
        )

    def replace(self, **changes: Any) -> Model:
        """Return a copy with other settings. Arrays can be replaced only once there are states."""
        if changes.keys() - _SETTINGS.keys():
            raise self._needs_values()
        settings = self._settings | ({"shares_by": ()} if changes.get("hidden", True) is None else {})
        changed = Template(self._formulas, self._parameters, settings | changes)
        changed.builder = self.builder
        return changed

    def rebuild(self, **keywords: Any) -> Model:
        """Return the model at other keywords of its function, with the settings that were replaced since."""
        if self.builder is None:
            return super().rebuild(**keywords)  # which explains
        function, old = self.builder
        before = cast(Template, Model.from_function(function, **old))
        after = Model.from_function(function, **(old | keywords))
        replaced = {key: value for key, value in self._settings.items() if value != before._settings.get(key)}
        return after.replace(**replaced)

    def outline(self) -> Model:
        """Return a stand-in for reading a table. Its `states` list each variable's values just once."""
        outline, domain = copy.copy(self), self._formulas.domain
        values = {name: domain.values.get(name, np.empty(0)) for name in domain.variables}
        outline.states = ContinuousStates(values, domain.grids, covariates=self.covariates)
        outline.n_states = 0
        return outline

    def filled(self, covariates: Covariates) -> Model:
        """Return the model at these values of its covariates."""
        own = self.covariates
        if (own.fixed.keys(), own.fresh.keys()) != (covariates.fixed.keys(), covariates.fresh.keys()):
            raise InputError(
                f"This model has the covariates {listed(own.names)}, but the data or the run that it is "
                f"given with have {listed(covariates.names)}, or have them of another kind."
            )
        with between_points(has_grids=False):
            formulas = replace(self._formulas, domain=self._formulas.domain.with_covariates(covariates))
            model = from_formulas(formulas, self._parameters, **self._settings)
        model.builder = self.builder
        _origins[model] = self._settings, self.builder
        return model

    def gave(self, model: Model) -> bool:
        """Return whether `model` is what `filled` returned, so that it need not be built again."""
        return model in _origins and all(map(operator.is_, _origins[model], (self._settings, self.builder)))

    def _like(self, other: Model) -> Model:
        if not (covariates := covariates_of(other.states)):
            raise self._needs_values()
        return self.filled(covariates)


def like(model: Model, other: Model) -> Model:
    """Return a `Template` at the covariates' values of `other`, and any other model as it is."""
    return model._like(other)


def outline_of(model: Model) -> Model:
    """Return what a table is read by: the model without observed points, or a `Template`'s stand-in."""
    return model.outline() if isinstance(model, Template) else on_grid(model)


def covering(model: Model, wanted: Covariates) -> Model:
    """Return the model with states for the `wanted` values of its covariates too.

    The values that it has already come first. Its first stages are extended to the new states.
    """
    if isinstance(model, Template):
        return model.filled(wanted)
    states = cast(ContinuousStates, model.states)
    own = cast(Covariates, states.covariates)
    if (wider := own.covering(wanted)) is own:
        return model
    new = lacking_among(own.fixed, wanted.fixed)
    example = describe(new if new and count_of(new) else lacking_among(own.fresh, wanted.fresh), 0)
    with at(f"The rows have covariates that the model has not met, such as {example}"):
        if states.formulas is None:
            raise InputError(
                "their payoffs need the model's functions, which a run folder does not hold. Give the model "
                "that was sampled, as StateSpace.model made it."
            )
        if model.transition_prior is not None:
            raise InputError(
                "sampled transitions hold only for the states that were fitted. Leave such rows out, or take "
                "the estimated transitions as known."
            )
        extended = with_other_covariates(model, wider)
        if more := [name for name in extended.parameters if name not in model.parameters]:
            raise InputError(f"they would need the parameter {more[0]!r}, which the model does not have.")
    extended.first_stages = tuple(stage.extended(model, extended) for stage in model.first_stages)
    return extended
