"""The errors that parddc raises on purpose."""


class InputError(ValueError):
    """A mistake in a model, specification, data file or argument.

    The message names the place, the cause and the remedy. Commands print it alone and exit with status 2.
    """


class SolveError(ArithmeticError):
    """The Bellman equation was not solved to tolerance at the given parameters."""
