"""Finds the source files that a module of this package depends on, by any form of import."""

import ast
import contextlib
import functools
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path

_ROOT = Path(__file__).parents[2]


@functools.cache
def text_of(file: Path) -> bytes:
    """Return a file's contents, as they were when this process first read them."""
    return file.read_bytes()


def _imported_names(node: ast.AST, package: str) -> Iterator[str]:
    """Yield the dotted names that are imported under `node`. The last part may be a module or not."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        origin = resolve_name("." * node.level + (node.module or ""), package)
        yield from (f"{origin}.{alias.name}" for alias in node.names)
    elif not isinstance(node, ast.expr):
        for child in ast.iter_child_nodes(node):
            yield from _imported_names(child, package)


def _parsed(source: bytes) -> ast.Module:
    """Parse a file up to its last import, if it can be cut there. Parsing is much of a command's start."""
    end = source.find(b"\n\n", max(source.rfind(b"import"), 0))
    with contextlib.suppress(SyntaxError):
        return ast.parse(source[:end] if end >= 0 else source)
    return ast.parse(source)


@functools.cache
def _imported_files(file: Path) -> list[Path]:
    """Return the package's files that one file imports directly.

    Every package along a name counts, since its `__init__` may be what passes the name on.
    """
    package = ".".join(file.parent.relative_to(_ROOT).parts) if file.is_relative_to(_ROOT) else ""
    names = [name.split(".") for name in _imported_names(_parsed(text_of(file)), package)]
    stems = {
        _ROOT.joinpath(*parts[: depth + 1])
        for parts in names
        if parts[0] == "parddc"
        for depth in range(len(parts))
    }
    return [path for stem in stems for path in (stem / "__init__.py", Path(f"{stem}.py")) if path.is_file()]


def sources_of(file: Path) -> list[Path]:
    """Return `file`, and every file of the package that it imports, however indirectly."""
    found, waiting = {file}, [file]
    while waiting:
        new = set(_imported_files(waiting.pop())) - found
        found |= new
        waiting += new
    return sorted(found)
