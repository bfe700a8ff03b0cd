"""Defines the posterior that is to be sampled."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parddc.data.histories import Histories, Observed, observed_of
from parddc.data.measured import Measured
from parddc.likelihood.observations import Observations, PooledCounts, observations_of
from parddc.model.model import Model
from parddc.model.parameters.kinds import Kind, names_of_kind
from parddc.model.symbolic.expressions import Parameter
from parddc.outcomes.normalisation import Normalisation
from parddc.outcomes.standardisation import Standardisation, Terms, standardise
from parddc.sampler.prior import Prior
from parddc.shocks.families import FAMILIES
from parddc.shocks.family import Family


class Origins(NamedTuple):
    """Names what the user left for the data to settle. A run folder does not keep this."""

    default_parameters: tuple[str, ...] = ()  # which were given no value and no prior
    held_at_logit: tuple[str, ...] = ()  # by the user's wish
    default_keys: tuple[str, ...] = ()  # of the prior


@dataclass(frozen=True, eq=False)
class Target:
    """Holds a model, its choice counts and the prior.

    Each parameter is either in `fixed`, with the value that sampling holds it at, or in `prior.parameters`.
    One that enters nonlinearly may be in neither, and is then uniform.
    With hidden types the likelihood is that of the `histories`, and it includes all that was `measured`.

    Sampling runs in the model of the `standardisation`. So `fixed`, `prior.parameters`, `prior.order` and
    `limits` speak of its coefficients, which differ from the model's own in `standardised.restated`. Draws
    hold the model's own.
    """

    model: Model
    counts: np.ndarray
    prior: Prior
    fixed: Mapping[str, float]
    histories: Histories | None = None
    standardised: Terms = field(default_factory=Terms)
    origins: Origins = field(default_factory=Origins)
    measured: Measured | None = None

    @property
    def observed(self) -> Observed:
        return observed_of(self.counts, self.histories, self.measured)

    @cached_property
    def observations(self) -> Observations:
        """Return the data, laid out for the model's own likelihood."""
        if self.model.hidden or self.measured:
            return observations_of(self.model, self.observed)
        return PooledCounts(self.model, self.counts)

    @cached_property
    def standardisation(self) -> Standardisation:
        """Return the model that is sampled, with the maps between its parameters and the model's own."""
        return standardise(self.model, self.counts, self.standardised, self.fixed)

    @cached_property
    def sampled_observations(self) -> Observations:
        """Return the data, laid out for the model that is sampled."""
        if self.standardisation.is_identity:
            return self.observations
        return observations_of(self.standardisation.model, self.observed)

    def to_tables(self) -> dict[str, Any]:
        """Return a specification's tables `parameters` and `prior` that give this posterior.

        They state every default too, unless features are standardised, which only defaults can ask for.
        """
        prior = self.prior.to_table()
        parameters: dict[str, dict[str, Any]] = {
            name: {"fixed": value} for name, value in self.fixed.items() if name not in self.model.known
        }
        parameters |= {name: {"prior": rows} for name, rows in prior.pop("parameters").items()}
        if self.standardised.restated:
            prior = {key: value for key, value in prior.items() if key not in self.origins.default_keys}
            parameters = {
                n: table for n, table in parameters.items() if n not in self.origins.default_parameters
            }
            parameters |= {name: {"fixed": "logit"} for name in self.origins.held_at_logit}
        for name, sign in prior.pop("signs").items():
            parameters.setdefault(name, {})["sign"] = sign
        return {"parameters": parameters, "prior": prior}

    @property
    def family(self) -> Family:
        return FAMILIES[self.prior.family]

    def sampled(self, *kinds: Kind) -> tuple[str, ...]:
        """Return the names of the sampled parameters of these kinds, or else of all, in the model's order."""
        return tuple(name for name in names_of_kind(self.model, *(kinds or Kind)) if name not in self.fixed)

    @property
    def free(self) -> tuple[str, ...]:
        """Return the names of the sampled coefficients of the payoffs, in the model's order."""
        return self.sampled(Kind.COEFFICIENT)

    @property
    def bounded(self) -> tuple[Parameter, ...]:
        """Return the sampled `Parameter`s."""
        names = self.sampled(Kind.BOUNDED)
        every = self.model.nonlinear.parameters if self.model.nonlinear else ()
        return tuple(parameter for parameter in every if parameter.name in names)

    def theta(self, free: np.ndarray) -> np.ndarray:
        """Return all parameters (n, parameters) from the free ones (n, free). Other sampled ones are 0."""
        names = self.model.parameters
        theta = np.tile([float(self.fixed.get(name, 0.0)) for name in names], (len(free), 1))
        theta[:, np.isin(names, self.free)] = free
        return theta

    @cached_property
    def limits(self) -> np.ndarray:
        """Return the stated signs and order as linear limits: row @ (1, free parameters, shocks' means) >= 0.

        There is a row for each sign, and then one for each entry of the order.
        """
        model, family, signs = self.model, self.family, self.prior.signs
        by_parameter = np.eye(model.n_parameters)
        # The reported parameters, up to scale, as a linear map of (1, free parameters, shocks' means)
        reported = np.column_stack(
            [
                self.theta(np.zeros((1, len(self.free))))[0],
                by_parameter[:, np.isin(model.parameters, self.free)],
                Normalisation(model, family).matrix
                @ family.gaps(np.eye(model.n_choices - family.unshocked)).T,
            ]
        )
        means = set(names_of_kind(model, Kind.MEAN))  # whose block keeps any order of them
        order = [table for table in self.prior.order or () if not table.keys() <= means]
        tables = [*({name: sign} for name, sign in signs.items()), *order]
        rows = np.array([[table.get(name, 0) for name in model.parameters] for table in tables], dtype=float)
        rows = rows.reshape(-1, model.n_parameters)
        limits = rows @ reported
        # What is left where terms cancel is rounding error, and callers test for exact zeros.
        return np.where(np.abs(limits) > 1e-9 * (np.abs(rows) @ np.abs(reported)), limits, 0.0)
