"""Hashes a user's function, so that an edit of it, or of anything that it refers to, can be noticed.

It follows closures, default arguments, global variables and the user's own modules and classes. Installed
libraries count by name. Files that the function reads when it is called are beyond it.
"""

import hashlib
import io
import pickle
import sys
import sysconfig
import uuid
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_INSTALLED = [
    Path(__file__).resolve().parents[1],
    *(Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")),
]


def _is_installed(module: ModuleType | None) -> bool:
    """Return whether a module is part of Python, of this package or of a library."""
    if module is None or module.__name__ == "__main__":
        return False
    if not (file := getattr(module, "__file__", None)):
        return module.__name__.partition(".")[0] in sys.stdlib_module_names
    path = Path(file).resolve()
    return "site-packages" in path.parts or any(map(path.is_relative_to, _INSTALLED))


def _names(code: CodeType) -> Iterator[str]:
    """Yield the global names, attributes and modules that some code mentions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _members(owner: ModuleType | type) -> dict[str, Any]:
    """Return what a module or a class defines, with methods as plain functions."""
    found = {}
    for name, value in vars(owner).items():
        value = getattr(value, "__func__", value.fget if isinstance(value, property) else value)
        if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_")):
            found[name] = value
    return found


class _Describer(pickle.Pickler):
    """Writes code by its content, where pickle would write its name. What it writes is never read."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=5)
        self.fast = True  # no back-references, which depend on which equal objects happen to be one
        self._met: dict[int, Any] = {}

    def persistent_id(self, thing: Any) -> Any:
        """Return what is written in place of `thing`, or None to pickle it as usual.

        A user's function is written as its code, defaults, closure and the globals that it uses. What is
        installed, or has been met before, is written as its name.
        """
        if isinstance(thing, set | frozenset):  # their order differs between processes
            return sorted(map(repr, thing))
        if isinstance(thing, CodeType):
            return [thing.co_code, thing.co_consts, thing.co_names]
        if hasattr(thing, "cache_info") or hasattr(thing, "py_func"):  # cached, or compiled by numba
            return [thing.__wrapped__]
        if not isinstance(thing, FunctionType | ModuleType | type):
            return None
        home = thing if isinstance(thing, ModuleType) else sys.modules.get(thing.__module__)
        is_closure = isinstance(thing, FunctionType) and thing.__closure__
        if id(thing) in self._met or (_is_installed(home) and not is_closure):
            return thing.__name__
        self._met[id(thing)] = thing
        if not isinstance(thing, FunctionType):
            return [_members(thing), getattr(thing, "__bases__", ())]
        names = () if _is_installed(home) else sorted(set(_names(thing.__code__)))
        return [
            [thing.__code__, thing.__defaults__, thing.__kwdefaults__],
            [cell.cell_contents for cell in thing.__closure__ or ()],
            [thing.__globals__.get(name, sys.modules.get(name)) for name in names if _is_used(thing, name)],
        ]


def _is_used(function: FunctionType, name: str) -> bool:
    """Return whether a name is one of the function's globals, or a user's module that it may import."""
    imported = name in sys.modules and not _is_installed(sys.modules[name])
    return name in function.__globals__ or imported


def code_digest(function: Any) -> str:
    """Return the hash. If something cannot be described, such as an open file, no other hash equals it."""
    file = io.BytesIO()
    try:
        _Describer(file).dump(function)
    except Exception:  # whatever the user's objects raise
        return uuid.uuid4().hex
    return hashlib.sha256(file.getvalue()).hexdigest()
