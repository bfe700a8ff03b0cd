"""Solves and estimates stationary dynamic games of incomplete information.

The framework is that of Aguirregabiria and Mira (2007) and of Pesendorfer and Schmidt-Dengler (2008), and an
equilibrium is Markov perfect. A `Game` is a `Model` whose arrays have a leading axis of players. Importing
this package registers, in `seams`, all that a game does in its own way: its likelihood, its panels, its
outcomes and its counterfactuals.
"""

from parddc.games import seams  # noqa: F401
