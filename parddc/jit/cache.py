"""Provides the `kernel` decorator, and a cache of compiled code that is safe to share.

numba's own cache looks at the modification time of one file, so it misses a changed callee, and it fails
where no folder is writable. Here a kernel's folder is named by a hash of the CPU, the tool chain, and the
source of its module and of every parddc module which that one imports. Unlike nodes and different
installations can then share a cache, and a cache that cannot be read or written only costs time.
"""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

import llvmlite
import llvmlite.binding
import numba
import platformdirs
from numba.core import caching

from parddc.jit.compiler import Callee, Entry
from parddc.jit.sources import sources_of, text_of
from parddc.support.locks import try_lock

_LOCK_PATIENCE = 600  # seconds; after that a process compiles for itself
_PULSE_SECONDS = 2  # between the signs of life that the lock's holder gives
_SILENCE_SECONDS = 20  # a holder that gives none for so long is passed over

# Within `taking_turns`, the function to call while another process compiles
_while_waiting: ContextVar[Callable[[], None] | None] = ContextVar("while_waiting", default=None)


@functools.cache
def cache_folder() -> Path | None:
    """Return the first writable one of PARDDC_CACHE_DIR, the user's cache and a private temporary folder."""
    user = os.getuid() if hasattr(os, "getuid") else None
    private = Path(tempfile.gettempdir(), f"parddc-cache-{user}")
    for place in (os.environ.get("PARDDC_CACHE_DIR"), platformdirs.user_cache_dir("parddc"), private):
        if not place:
            continue
        folder = Path(place)
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, and anyone may have made a folder of this name among the temporary files.
            if folder == private and user is not None and folder.lstat().st_uid != user:
                continue
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@functools.cache
def _machine() -> str:
    """Describe all but the source that compiled code depends on: the CPU, settings and versions."""
    cpu = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    if features is None:
        features = numba.core.codegen.get_host_cpu_features()
    settings = (numba.config.BOUNDSCHECK, str(numba.config.OPT))
    return repr((cpu, features, settings, numba.__version__, llvmlite.__version__, sys.version_info[:2]))


@functools.cache
def _digest(file: Path) -> str:
    """Return the hash under which a file's kernels are cached."""
    sources = b"\0".join(text_of(source) for source in sources_of(file))
    return hashlib.sha256(_machine().encode() + sources).hexdigest()[:20]


class _Locator(caching._CacheLocator):
    """Tells numba where a kernel is cached, and that its stamp is the hash and not a modification time."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._py_file = file
        self._line = function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_Locator":
        return cls(function, file)

    def get_cache_path(self) -> str:
        return f"{cache_folder()}/{Path(self._py_file).stem}-{self.get_source_stamp()}"

    def get_source_stamp(self) -> str:
        return _digest(Path(self._py_file))

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Storage(caching.CompileResultCacheImpl):
    """Makes numba use `_Locator` alone."""

    _locator_classes = (_Locator,)


class _Files(caching.IndexDataCacheFile):
    """Keeps each signature of a kernel in a file that is named by the signature's hash.

    numba numbers the files, and lists them in an index. Two processes that save different signatures at once
    may then take the same number, and leave one's code under the other's signature.
    """

    def name(self, key: Any) -> str:
        """Return the name of the file for one of numba's keys."""
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:20]
        return f"{self._index_name.removesuffix('.nbi')}.{digest}.nbc"

    def load(self, key: Any) -> Any:
        return self._load_data(self.name(key))

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self.name(key), data)


class _Cache(caching.FunctionCache):
    """Is numba's cache of one form of a kernel, except that a failure to read or write it is no error."""

    _impl_class = _Storage

    def __init__(self, function: Callable[..., Any], form: str) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, f"{self._impl.filename_base}.{form}", None)

    def holds(self, signature: Any, context: Any) -> bool:
        """Return whether there is a file for this signature, without loading it."""
        name = self._cache_file.name(self._index_key(signature, context.codegen()))
        return os.path.exists(os.path.join(self.cache_path, name))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # the file is absent, or is damaged and fails in any of unpickling's many ways
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            # numba would list the source with its types, which is slow and only serves debugging.
            super().save_overload(signature, compiled._replace(type_annotation=None))


def _await_lock(file: IO[bytes], waiting: Callable[[], None]) -> bool:
    """Wait for the lock on a file, and return whether it was taken.

    A network file system may keep the lock of a node that has died, so the wait ends if the holder falls
    silent.
    """
    began = heard = time.monotonic()
    pulse = None
    while (taken := try_lock(file)) is False:
        with open(file.name, "rb") as afresh:  # which makes NFS ask its server
            latest = os.fstat(afresh.fileno()).st_mtime_ns
        if latest != pulse:
            pulse, heard = latest, time.monotonic()
        if time.monotonic() > min(began + _LOCK_PATIENCE, heard + _SILENCE_SECONDS):
            break
        waiting()
        time.sleep(0.2)
    return bool(taken)


def _pulse(path: Path, done: threading.Event) -> None:
    """Touch the lock's file every few seconds until `done`, as a sign of life."""
    with contextlib.suppress(OSError):
        while not done.wait(_PULSE_SECONDS):
            os.utime(path)


@contextlib.contextmanager
def one_compiler(waiting: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Let one of the processes that share a cache compile. The others call `waiting` until they can load.

    Where there are no locks, each compiles for itself.
    """
    with contextlib.ExitStack() as stack:
        if folder := cache_folder():
            path = folder / f"{hashlib.sha256(_machine().encode()).hexdigest()[:20]}.lock"
            with contextlib.suppress(OSError):
                if _await_lock(stack.enter_context(path.open("ab")), waiting):
                    done = threading.Event()
                    stack.callback(done.set)
                    threading.Thread(target=_pulse, args=(path, done), daemon=True).start()
        yield


@contextlib.contextmanager
def taking_turns(waiting: Callable[[], None]) -> Iterator[None]:
    """Within this block, let this thread compile a kernel only as the `one_compiler`."""
    token = _while_waiting.set(waiting)
    try:
        yield
    finally:
        _while_waiting.reset(token)


class _CachedEntry(Entry):
    """Is a kernel whose two forms are both kept in the cache."""

    def __init__(self, function: Callable[..., Any], variables: dict, options: dict[str, Any]) -> None:
        super().__init__(function, variables, options)
        self._cache = _Cache(function, "entry")
        self.callee._cache = _Cache(function, "callee")

    def compile(self, signature: tuple[Any, ...]) -> Any:
        """Load or compile the kernel. After a wait for its turn, it is mostly there to be loaded."""
        waiting = _while_waiting.get()
        if waiting is None or is_cached(self, signature):
            return super().compile(signature)
        with one_compiler(waiting):
            return super().compile(signature)


def kernel(function: Any = None, *, allocates: bool = False, inline: bool = False) -> Any:
    """Compile on first use, without the GIL and with IEEE arithmetic.

    A kernel that does not allocate is built without reference counting. An `inline` one is part of its
    callers, so it has only that form (see `compiler`) and cannot be called from Python.
    """
    if function is None:
        return functools.partial(kernel, allocates=allocates, inline=inline)
    if numba.config.DISABLE_JIT:
        return function
    options = {
        "nopython": True,
        "nogil": True,
        "error_model": "numpy",
        "_nrt": allocates,
        "forceinline": inline,
        "no_cfunc_wrapper": True,
    }
    if inline:
        return Callee(function, {}, options)
    return (_CachedEntry if cache_folder() else Entry)(function, {}, options)


def is_cached(compiled: Any, signature: tuple[Any, ...]) -> bool:
    """Return whether a kernel is ready for arguments of these types, in this process or in the cache."""
    return signature in compiled.overloads or compiled._cache.holds(signature, compiled.targetctx)
