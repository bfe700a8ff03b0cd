"""Holds a counterfactual as the user states it. `scenario.py` applies it to a model."""

from collections.abc import Mapping, Sequence
from typing import Any

from parddc.errors import InputError
from parddc.support.words import plain

ARRAYS = ("features", "transitions", "available", "terminal")
TIMING = ("after", "lasts")
KEYS = ("shift", "scale", "set", "discount", "payoffs", "unavailable", *TIMING, "keywords", "file")


class Counterfactual:
    """A change to the agents' environment, known to them from the start. Shocks keep their distribution.

    Whatever is left out stays as it is. Keywords apply first, then arrays, `unavailable` and `payoffs`.
    Parameters are set, then scaled, then shifted, in the reported normalisation: the logit's units. One list
    of up to 200 numbers in place of a number among them makes a curve.

    Write a subsidy or a tax with `payoffs`. Changing an intercept can give the same choices, but welfare then
    depends on which choice the model gave that intercept to.

    Args:
        shift: what to add to parameters, by name.
        scale: what to multiply parameters by, by name.
        set: new values of parameters, by name.
        discount: another discount factor.
        payoffs: a dictionary, or a list of them, with "choices", the amount to "add" to their payoff or
            the factor by which to "scale" it first, and optionally the "states" and "periods" concerned. With
            "parameter", only that parameter's feature changes. Choices and states are named as for
            `ExpectedCount`.
        unavailable: likewise the "choices" to close, optionally in some "states" and "periods".
        after: the periods until the change begins, counted from where an outcome's units begin; by default 0.
            Agents know of it at once.
        lasts: the periods for which it then holds; by default for good. If the model's function has a keyword
            called after or lasts, that is what the name means, unless `keywords` has it too.
        features: an array that replaces the model's.
        transitions: arrays that replace the model's.
        available: an array that replaces the model's, and may open a choice.
        terminal: an array that replaces the model's.
        keywords: keywords of the model's function that share a name with an argument above.
        **more_keywords: its other keywords. The model must be built in, or come from `Model.from_function`.

    Returns:
        A counterfactual to give by name to `sample`, `logit_summary` or `Run.counterfactual`.

    Example:
        >>> model = parddc.rust(states=10, discount=0.9)
        >>> counts = 50 * parddc.solve(model, [3.0, -0.3]).ccp
        >>> grant = {"choices": "replace", "parameter": "theta0", "add": 0.25}
        >>> subsidy = parddc.Counterfactual(payoffs=grant)
        >>> table = parddc.logit_summary(model, counts, {"subsidy": subsidy}).to_dict()
        >>> table["quantities"]["subsidy.replacements.change"]["estimate"] > 0
        True
    """

    def __init__(
        self,
        *,
        shift: Mapping[str, Any] | None = None,
        scale: Mapping[str, Any] | None = None,
        set: Mapping[str, Any] | None = None,
        discount: float | None = None,
        payoffs: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None,
        unavailable: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None,
        after: Any = ...,
        lasts: Any = ...,
        features: Any = None,
        transitions: Any = None,
        available: Any = None,
        terminal: Any = None,
        keywords: Mapping[str, Any] | None = None,
        **more_keywords: Any,
    ) -> None:
        given = {"shift": shift, "scale": scale, "set": set, "keywords": keywords}
        for key, table in given.items():
            if table is not None and not isinstance(table, Mapping):
                raise InputError(
                    f"{key} must be a table of names and values, not {table!r}. If {key} is a keyword of "
                    f"your model's function, write keywords = {{ {key} = ... }}."
                )
        self.parameters: dict[str, dict[str, Any]] = {
            key: plain(given[key] or {}) for key in ("set", "scale", "shift")
        }
        self.discount = discount
        self.payoffs = payoffs
        self.unavailable = unavailable
        # None is a value like any other for a keyword of the model that has one of these names.
        self.timing = {
            key: value for key, value in zip(TIMING, (after, lasts), strict=True) if value is not ...
        }
        arrays = zip(ARRAYS, (features, transitions, available, terminal), strict=True)
        self.arrays = {key: array for key, array in arrays if array is not None}
        self.keywords = {**(keywords or {}), **more_keywords}

    def to_table(self) -> dict[str, Any]:
        """Return what was stated, as a specification has it. Arrays appear by name only."""
        table: dict[str, Any] = {**self.parameters, "payoffs": self.payoffs, "unavailable": self.unavailable}
        table = {key: value for key, value in table.items() if value}
        if self.discount is not None:
            table["discount"] = self.discount
        if self.keywords:
            table["keywords"] = self.keywords
        return plain(table | self.timing | dict.fromkeys(self.arrays, "replaced"))

    def __repr__(self) -> str:
        return f"Counterfactual({', '.join(f'{key}={value!r}' for key, value in self.to_table().items())})"
