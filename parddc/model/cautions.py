"""Logs the warnings that arise while a model is built, but not when the same model is built again."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_quiet = ContextVar("is_quiet", default=False)


def announce(cautions: Iterable[str]) -> None:
    """Log these warnings, unless the model is only being built again."""
    if _is_quiet.get():
        return
    for caution in cautions:
        logging.getLogger("parddc").warning("%s", caution)


@contextmanager
def building_again() -> Iterator[None]:
    """Keep the models that are built in this block from repeating their warnings."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)
