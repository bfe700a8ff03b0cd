"""Defines the linear system of a policy, which every solver implements. `plan` chooses among them.

Rows of G sum to one, so choices depend on the Emax Q only up to a constant. We write Q = h + g / (1 - beta),
with h = 0 in a reference state, and solve for g in that state's place. In dynamic programming, h is the
relative value and g the gain (Puterman, 1994).

The matrix M is then I - beta P with the reference column replaced by ones. It stays well conditioned as beta
nears 1, h does not lose digits to Q's level, and transitions into the reference state, the most entered one,
need no work at all.
"""

from collections.abc import Callable

from parddc.jit.structs import Struct, Vector
from parddc.linear.matrices.transitions import Transitions


class System(Struct):
    """Holds the transitions, and solves with M for the choice probabilities last given to `factor`."""

    transitions: Transitions
    reference: int  # -1 if there is none, and M = I - beta P
    factor: Callable[[Vector], None]  # takes the flat (choice, state) probabilities
    solve: Callable[[Vector, bool, float], bool]  # (x, transposed, relative accuracy), in place
