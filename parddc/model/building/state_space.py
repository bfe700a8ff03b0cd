"""States as combinations of named variables, so that a model can be written in its own terms."""

import keyword
from collections.abc import Callable, Iterable, Iterator, KeysView, Sized
from typing import Any

import numpy as np

from parddc.errors import InputError
from parddc.model.building.formulas import Formulas
from parddc.model.building.templates import from_formulas
from parddc.model.labels import check_names
from parddc.model.model import Model
from parddc.model.states.covariates import Covariate
from parddc.model.states.domain import Domain
from parddc.model.states.grid import Grid
from parddc.model.states.lattice import Lattice, as_states
from parddc.model.symbolic.expressions import Expression
from parddc.support.words import listed, suggest

_OPTIONS = ("known", "outcomes", "defaults", "hidden", "shares_by", "measurements")


class StateSpace:
    """States as combinations of named variables, numbered with the last variable changing fastest.

    Args:
        where: a function of a state, which has the variables as attributes, that says whether to keep it. By
            default every combination is a state. If it takes `period` too, it says whether the state is
            possible then: from period 0 to the horizon, which is where the last period's moves arrive.
        **variables: the values of each, as numbers or text, or a `Grid` for a continuous one, or a
            `Covariate` for one whose values come from the panel. None may be called id, period, state or
            choice.

    Returns:
        The space. `len(space)` is the number of states, `space["age"]` is that variable's value in every
        state, and iterating gives the states as named tuples. If `where` takes the period or there are
        covariates, only the model numbers its states.

    Example:
        >>> space = parddc.StateSpace(wear=range(3), price=[2, 5])
        >>> space["price"].tolist()
        [2, 5, 2, 5, 2, 5]
    """

    def __init__(self, *, where: Callable[..., bool] | None = None, **variables: Any) -> None:
        if not variables:
            raise InputError("StateSpace needs a state variable, as in StateSpace(age=range(50, 70)).")
        if where is not None and not callable(where):
            raise InputError("StateSpace: where must be a function of a state. It cannot name a variable.")
        for name, values in variables.items():
            if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
                raise InputError(f"StateSpace: {name!r} cannot name a variable. Use a plain Python name.")
            if values is Covariate:
                raise InputError(f"StateSpace: write {name}=Covariate(), with the brackets.")
            if not isinstance(values, Sized | Grid | Covariate):
                raise InputError(f"StateSpace: {name} must be a list of its values, but it is {values!r}.")
        self._domain = Domain(variables, where)

    @property
    def _numbered(self) -> Lattice:
        """The lattice of states. It is refused if the numbering depends on a panel or on the horizon."""
        if covariates := self._domain.covariates:
            raise InputError(
                f"The values of {listed(covariates.names)} come from a panel. Make the model with `model`, "
                "and use the `states` and `state_index` of parddc.read_data(model, panel).model."
            )
        if self._domain.timed:
            raise InputError(
                "`where` takes the period, so the states depend on the horizon. Make the model with `model`, "
                "and use its `states` and `state_index`."
            )
        return self._domain.lattice

    def __len__(self) -> int:
        return len(self._numbered.cells)

    def __iter__(self) -> Iterator[Any]:
        return as_states(self._numbered.columns)

    def __getitem__(self, name: str) -> np.ndarray:
        self._numbered.check_name(name)
        return self._numbered.columns[name]

    def __repr__(self) -> str:
        domain = self._domain
        sizes = ", ".join(
            f"{name} ({len(values) or 'from the panel'})" for name, values in domain.values.items()
        )
        if domain.timed:
            return f"<StateSpace: by period, the states of {sizes}>"
        if domain.covariates:
            return f"<StateSpace: the states of {sizes}>"
        return f"<StateSpace: {len(self):,} states of {sizes}>"

    def keys(self) -> KeysView[str]:
        """Return the names of the state variables.

        Returns:
            Their names, in the order given.

        Example:
            >>> list(space.keys())
            ['wear', 'price']
        """
        return self._domain.values.keys()

    def index(self, /, **values: Any) -> Any:
        """Return the number of a state.

        Args:
            **values: a value, or an array of values, for every variable.

        Returns:
            The number of the state with these values; an array if some values are arrays.

        Example:
            >>> space.index(wear=1, price=5)
            3
            >>> space.index(wear=0, price=space["price"]).tolist()
            [0, 1, 0, 1, 0, 1]
        """
        lattice = self._numbered
        if values.keys() != self.keys():
            for name in values:
                lattice.check_name(name)
            raise InputError(f"A state needs a value of {', '.join(self.keys() - values.keys())} too.")
        cells: Any = 0
        for name, stride in lattice.strides.items():
            many = isinstance(values[name], np.ndarray | list | range)
            cells = cells + stride * (lattice.positions if many else lattice.position)(name, values[name])
        found = lattice.numbers[cells]
        if (found < 0).any():
            raise lattice.left_out(np.asarray(cells)[found < 0].flat[0])
        return found if found.ndim else int(found)

    def model(
        self,
        choices: Iterable[str],
        payoff: Callable[..., Any],
        transition: Callable[..., Any],
        discount: float | Expression,
        parameters: Iterable[str] | None = None,
        *,
        available: Callable[..., Any] | None = None,
        horizon: int | None = None,
        terminal: Callable[[Any], Any] | None = None,
        **options: Any,
    ) -> Model:
        """Build a model from functions of `(state, choice)`. With a horizon they may take `period` too.

        Args:
            choices: their labels, which the functions receive.
            payoff: returns the features by parameter, as in {"wage": state.skill, "effort": -1}. A parameter
                left out gets zero.
            transition: returns next period's value of each variable that changes. A random one has a
                dictionary of probabilities by value, or a list of (value, probability) pairs. If variables
                move together, return a list of (such a dictionary, probability) pairs. A value of a `Grid`
                variable may be any number, a `Normal` or a `LogNormal`.
            discount: in [0, 1); a finite horizon allows 1 too. It, a feature or a probability may be an
                expression of a `Parameter`.
            parameters: their order; by default the order in which `payoff` first names them.
            available: returns whether the choice can be made; by default every choice can.
            horizon: the number of periods; by default there is no end.
            terminal: a function of a state that returns its value after the last period: a number, or
                features by parameter. By default that value is zero.
            **options: `known`, `outcomes`, `defaults`, `hidden`, `shares_by` and `measurements`, as for
                `Model`.

        Returns:
            The `Model`.

        Example:
            >>> def payoff(state, choice):
            ...     return {"upkeep": -state.wear} if choice == "keep" else {"money": -state.price}
            >>> def transition(state, choice):
            ...     wear = min(state.wear + 1, 2) if choice == "keep" else 0
            ...     return {"wear": wear, "price": {2: 0.7, 5: 0.3}}
            >>> space.model(["keep", "renew"], payoff, transition, 0.9).parameters
            ('upkeep', 'money')
        """
        if unknown := [name for name in options if name not in _OPTIONS]:
            known = (*_OPTIONS, "parameters", "available", "horizon", "terminal")
            raise InputError(f"StateSpace.model has no argument {unknown[0]!r}. {suggest(unknown[0], known)}")
        formulas = Formulas(
            self._domain, check_names("choices", choices), payoff, transition, available, terminal
        )
        return from_formulas(formulas, parameters, discount=discount, horizon=horizon, **options)
