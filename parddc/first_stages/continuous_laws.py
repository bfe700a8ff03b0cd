"""Estimated laws in a model with continuous states or covariates. They must hold at new states too.

A cell is a period, a choice and a state, and `cells` is their `Pooling` into groups that share a law.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from parddc.data.first_stage import FirstStage
from parddc.data.keys import TransitionKeys
from parddc.errors import InputError
from parddc.first_stages.matrices import following
from parddc.first_stages.pooling import Pooling, covariate_names
from parddc.first_stages.records import CountedLaws, grid_twins
from parddc.model.building.formulas import EstimatedLaw, Joint
from parddc.model.building.points import noting_law, with_law
from parddc.model.labels import combination_codes
from parddc.model.model import Model
from parddc.model.states.continuous import fresh_of, grids_of


def checked_keys(model: Model, keys: TransitionKeys) -> TransitionKeys:
    """Refuse keys that do not suit the model's continuous variables, and return them.

    An AR(1) that names no `variables` gets all the continuous ones.
    """
    grids = grids_of(model.states)
    if keys.estimate == "ar1":
        variables = keys.variables or list(grids)
        if discrete := [name for name in variables or model.states if name in model.states.keys() - grids]:
            raise InputError(f'estimate = "ar1" needs a continuous variable. Make {discrete[0]} a Grid.')
        keys = keys.model_copy(update={"variables": variables})
    elif names := [name for name in keys.variables or grids if name in grids]:
        counted = "next values" if keys.estimate == "logit" else keys.estimate
        raise InputError(
            f'{names[0]} is continuous, so it has no {counted} to count. Use estimate = "ar1", state '
            "its law with Normal or LogNormal, or name discrete `variables`."
        )
    given = keys.given
    if given is None:
        given = list(grids) if keys.estimate == "frequencies" else []
    names = [name for name in given if name in grids]
    if names and keys.estimate in ("frequencies", "increments"):
        raise InputError(
            f"A law cannot be estimated for each value of {names[0]}, which is continuous. List in `given` "
            'the discrete variables that it depends on, or use estimate = "logit".'
        )
    if grids and keys.sample:
        raise InputError("With continuous states the transitions cannot be sampled. Remove sample = true.")
    return keys


def law_by_cell(
    cells: Pooling, estimated: np.ndarray, of_cell: Callable[[int, int, int], Any]
) -> EstimatedLaw:
    """Return an `EstimatedLaw`, which looks up a function by period, choice and discrete values.

    `of_cell(period, choice, state)` gives the function for one state with those values. Where the mask
    `estimated` (period, choice, state) is false, the model's own law holds. Covariates count among the
    discrete values only if they have laws of their own.
    """
    model = cells.model
    ignored = {*grids_of(model.states), *covariate_names(model)} - set(cells.by_covariates or ())
    discrete = tuple(name for name in model.states if name not in ignored)
    wanted = np.argwhere(cells.wanted)
    alike = np.column_stack([wanted[:, :2], combination_codes(model.states, discrete)[wanted[:, 2]]])
    table = {}
    for period, choice, state in wanted[np.unique(alike, axis=0, return_index=True)[1]].tolist():
        key = (period, model.choices[choice], *(model.states[name].item(state) for name in discrete))
        table[key] = of_cell(period, choice, state) if estimated[period, choice, state] else None
    after = frozenset(name for name, yes in zip(model.choices, cells.after, strict=True) if yes)
    return EstimatedLaw(discrete, after, len(cells.wanted) > 1, table)


def own_values(cells: Pooling) -> list[dict[str, Any]]:
    """Return the values of the estimated variables that each of their codes stands for."""
    examples = np.unique(cells.own, return_index=True)[1]
    return [{name: cells.model.states[name].item(state) for name in cells.variables} for state in examples]


def _constant(joint: Joint, state: Any) -> Joint:
    return joint


def counted_law(cells: Pooling, stage: CountedLaws) -> EstimatedLaw:
    """Return frequencies or increments as a law that holds at any point."""
    values, probabilities = own_values(cells), stage.probabilities()
    twins = grid_twins(cells.model, len(stage.value))

    def of_cell(period: int, choice: int, state: int) -> Callable[[Any], Joint]:
        twin = twins[[state]]
        _, outcomes, arrivals = stage.outcomes(stage.law[period, choice, twin], stage.origin[choice, twin])
        chances = np.bincount(arrivals, probabilities[outcomes])
        return partial(_constant, [(values[i], float(chances[i])) for i in np.flatnonzero(chances)])

    return law_by_cell(cells, stage.law[..., twins] >= 0, of_cell)


def with_discrete_law(cells: Pooling, stage: FirstStage, law: Callable[[], EstimatedLaw]) -> Model:
    """Return the model whose transitions follow `stage`.

    A model with grids or covariates may gain states later, so it also keeps `law()`, which is the same
    estimate as a function of any state.
    """
    model = cells.model
    if fresh_of(model.states):  # its functions keep the transitions as products, which is far smaller
        return with_law(model, law())
    result = following(cells, stage)
    if grids_of(model.states) or covariate_names(model):
        return result.replace(states=noting_law(result, law()))
    return result
