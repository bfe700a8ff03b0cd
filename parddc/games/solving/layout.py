"""Lays a game out for the kernels of `equations`, and reads their results back."""

from functools import partial

import numpy as np

from parddc.games.profiles import profile_numbers
from parddc.games.solving import linearised
from parddc.games.solving.equations import Equations, set_hessians
from parddc.games.solving.rows import DistinctRows
from parddc.jit.lanes import WIDTH, padded
from parddc.jit.structs import indices, zeros
from parddc.linear.matrices.transitions import Transitions
from parddc.linear.solvers.krylov import new_krylov
from parddc.shocks.cells import UNAVAILABLE, new_cells
from parddc.shocks.family import Family

# The warehouse clubs of Dearing and Blevins take under 10 iterations of GMRES, and a wide prior some dozens.
_LONGEST_CYCLE = 150
_RESTARTS = 2


def by_cell(table: np.ndarray) -> np.ndarray:
    """Return a (player, state, choice) array as a flat (choice, cell) vector, with zeros as padding."""
    players, states, choices = table.shape
    flat = zeros(choices, players, padded(states))
    flat[..., :states] = table.transpose(2, 0, 1)
    return flat.ravel()


def by_player(flat: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a copy of a (choice, cell) array in a game's `shape`."""
    players, states, choices = shape
    return np.array(flat.reshape(choices, players, -1)[..., :states].transpose(1, 2, 0), order="C")


def by_payoff(table: np.ndarray) -> np.ndarray:
    """Return each column of (rivals' profile, player, state, choice, column) in the order of the payoffs."""
    rivals, players, states, choices, columns = table.shape
    flat = zeros(columns, players, choices, rivals, padded(states))
    flat[..., :states] = table.transpose(4, 1, 3, 0, 2)
    return flat.reshape(columns, -1)


def close_choices(equations: Equations, closed: np.ndarray) -> None:
    """Make the choices of this mask (player, state, choice) unavailable, and all others available."""
    flat, size = by_cell(closed), len(equations.cells.closed)
    equations.cells.closed[:] = flat[:size]  # choice 0 is closed by a flag, and the others by their values
    equations.offsets[:size] = 0.0
    equations.offsets[size:] = UNAVAILABLE * flat[size:]


def new_equations(counts: np.ndarray, rows: DistinctRows, family: Family, components: int) -> Equations:
    """Return equations for a game in the shape of `counts`, with payoffs and weights left at zero.

    `rows` are the distinct rows of its transitions. There is room for so many `components` of the `family`.
    """
    players, states, choices = counts.shape
    width, profiles, distinct = padded(states), choices ** (players - 1), len(rows.starts) - 1
    size, depths = players * width, np.cumsum([0, *(choices**depth for depth in range(players))])
    cells = new_cells(zeros(size), by_cell(counts).reshape(choices, size), family, components)
    # Padding gets the last place in `expected`, which stays zero.
    places = np.full((players, choices, profiles, width), players * distinct)
    places[..., :states] = rows.of[profile_numbers(players, choices)].transpose(1, 2, 0, 3)
    places[..., :states] += distinct * np.arange(players)[:, None, None, None]
    sampled = np.flatnonzero(rows.unknown >= 0)
    equations = Equations(
        cells=cells,
        players=players,
        choices=choices,
        profiles=profiles,
        states=states,
        width=width,
        payoffs=zeros(places.size),
        rows=indices(places.ravel()),
        transitions=Transitions(
            weights=zeros(len(rows.columns)),
            columns=indices(rows.columns),
            unknown_slots=indices(sampled),
            unknown_index=indices(rows.unknown[sampled]),
        ),
        row_starts=indices(rows.starts),
        expected=zeros(padded(players * distinct + 1)),
        chances=zeros(players, depths[-1], width),
        depths=indices(depths),
        folded=zeros(profiles * WIDTH),
        effects=zeros(players * choices * (players - 1) * (choices - 1), width),
        hessians=zeros(choices - 1, choices - 1, size),
        differentiate=partial(family.differentiate, cells),
        unit=1.0,
        inverses=zeros(1 + players, width, width),
        inverse_of=indices(np.zeros(players)),
        alone=new_krylov(size, min(size, _LONGEST_CYCLE), _RESTARTS),
        together=new_krylov(choices * size, min(choices * size, _LONGEST_CYCLE), _RESTARTS),
        before=zeros(size),
        after=zeros(size),
    )
    for name in ("offsets", "values", "residual", "step", "beliefs", "unknowns", "changes"):
        setattr(equations, name, zeros(choices * size))
    equations.chances[:, 0] = 1.0
    equations.set_hessians = partial(set_hessians, equations)
    equations.alone.multiply = equations.together.multiply = partial(linearised.multiply, equations)
    return equations


class LastSolution:
    """Reads what a solver's `equations` last held, in a game's `shape`. Both kinds of solver extend it."""

    def __init__(self, equations: Equations, shape: tuple[int, ...]) -> None:
        self.equations, self.cells, self.shape = equations, equations.cells, shape

    def ccp(self) -> np.ndarray:
        """Return the choice probabilities (player, state, choice)."""
        return by_player(self.cells.ccp, self.shape)

    def values(self) -> np.ndarray:
        """Return the choice values (player, state, choice), less a constant for each player."""
        return by_player(self.equations.values, self.shape)

    def emax(self) -> np.ndarray:
        """Return Emax (player, state)."""
        return self.cells.emax.reshape(self.shape[0], -1)[:, : self.shape[1]].copy()
