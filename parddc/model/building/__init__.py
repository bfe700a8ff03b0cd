"""Building a `Model` from a `StateSpace` and the user's payoff and transition functions."""
