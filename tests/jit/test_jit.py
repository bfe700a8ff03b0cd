"""The cache of compiled code, used by real processes."""

import os
import platform
import re
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

import parddc
from parddc.parallel.launcher import allowed_cores
from tests.small_bus import SMALL_BUS

X86 = platform.machine() in ("x86_64", "AMD64")
CALLEE = """
from parddc.jit.cache import kernel

@kernel(inline=True)
def factor():
    return {}
"""
CALLER = """
from parddc.jit.callee import factor
from parddc.jit.cache import kernel

@kernel
def scaled(x):
    return factor() * x
"""
# Prints the answer, and whether it came from the cache.
USER = "from parddc.jit.caller import scaled; print(scaled(2), len(scaled.stats.cache_hits))"
ASSEMBLY = """
from parddc.shocks.cells import Cells
from parddc.shocks.gumbel_mixture import emax_pass
from numba import int64
emax_pass.compile((Cells._numba_type_, int64, int64))
print(*emax_pass.inspect_asm().values())
"""
# Prints the child of one thread, the exit status of that of two, the hits in the cache that it has filled,
# and the child once a run has compiled its own first kernel.
AHEAD = """
import time
from pkgutil import resolve_name
from parddc.jit.cache import is_cached
from parddc.jit.structs import argument_types
from parddc.parallel.threads import ThreadWorld
from parddc.running.compiling_ahead import SAMPLER_KERNELS, compiling_ahead

first, last = resolve_name(SAMPLER_KERNELS[0]), resolve_name(SAMPLER_KERNELS[-1])
with compiling_ahead(ThreadWorld(1)) as child:
    print(child)
with compiling_ahead(ThreadWorld(2)) as child:
    while child.poll() is None and not is_cached(last, argument_types(last)):
        time.sleep(0.05)
print(child.returncode)
last.compile(argument_types(last))
print(len(last.stats.cache_hits))
first.compile(argument_types(first))
with compiling_ahead(ThreadWorld(2)) as child:
    print(child)
"""
# Two kernels that call a third, which is not inlined by force
CALLERS = """
from parddc.jit.cache import kernel

@kernel
def square(x):
    return x * x

@kernel
def doubled(x):
    return 2 * square(x)

@kernel
def halved(x):
    return square(x) / 2
"""
# Prints how often the work was begun, and its result.
IN_TURN = """
from parddc.jit.caller import scaled
from parddc.parallel.compiling import in_turn

begun = []
def work():
    begun.append(True)
    return scaled(2)
result = in_turn(work, lambda: None)
print(len(begun), result)
"""
# The lock is taken. During the wait for it, another process compiles the kernel, and the lock is let go.
WAITS = f"""
import subprocess, sys
from parddc.jit.cache import one_compiler
from parddc.jit.caller import scaled
from parddc.parallel.compiling import in_turn

lock = one_compiler()
lock.__enter__()
def waiting():
    subprocess.run([sys.executable, "-c", {USER!r}], check=True)
    lock.__exit__(None, None, None)
print(in_turn(lambda: scaled(2), waiting), len(scaled.stats.cache_hits))
"""


@pytest.fixture
def python(tmp_path):
    """Runs code in a new process, with a cache and a copy of the package of its own."""
    package = tmp_path / "site" / "parddc"
    shutil.copytree(Path(parddc.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "jit" / "callee.py").write_text(CALLEE.format(3))
    (package / "jit" / "caller.py").write_text(CALLER)

    def run(code=USER, **variables):
        own = {"PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": "1", "PARDDC_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "-c", code],
            cwd=package.parent,
            env=os.environ | own | variables,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0 and not done.stderr, done.stderr
        return done.stdout.strip()

    return run


def test_cached_code_is_used_unless_it_is_damaged_stale_or_for_another_cpu(python, tmp_path):
    assert python() == "6 0"
    (file,) = (tmp_path / "cache").rglob("*.nbc")
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    assert python() == "6 0"
    assert python(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="") == "6 0"
    assert python() == "6 1"
    (tmp_path / "site/parddc/jit/callee.py").write_text(CALLEE.format(4))
    assert python() == "8 0"


def test_two_processes_that_save_unlike_signatures_at_once_keep_both(python, tmp_path):
    # Neither process sees the other's files, and then all files land in one folder.
    assert python() == "6 0"
    assert python(USER.replace("(2)", "(0.5)"), PARDDC_CACHE_DIR=str(tmp_path / "other")) == "1.5 0"
    shutil.copytree(tmp_path / "other", tmp_path / "cache", dirs_exist_ok=True)
    assert python(USER.replace("scaled(2)", "scaled(2), scaled(0.5)")) == "6 1.5 2"


@pytest.mark.skipif(allowed_cores() < 2, reason="compiling ahead needs a second core")
def test_a_child_compiles_into_a_cold_cache_and_ends_with_the_block(python):
    assert python(AHEAD).split() == ["None", "-9", "1", "None"]


def test_a_kernel_that_others_call_is_cached_for_them_and_can_still_be_called_itself(python, tmp_path):
    (tmp_path / "site/parddc/jit/callers.py").write_text(CALLERS)
    calls = "from parddc.jit.callers import *; print({}(3), len(square.callee.stats.cache_hits), square(4))"
    assert python(calls.format("doubled")) == "18 0 16"
    assert python(calls.format("halved")) == "4.5 1 16"


def test_work_that_must_compile_is_not_begun_again(python):
    # A task of warm-up that began again would count its first steps twice, so a cold cache would alter draws.
    assert python(IN_TURN) == "1 6"


def test_work_that_waits_its_turn_loads_what_was_compiled_meanwhile(python):
    assert python(WAITS).splitlines() == ["6 0", "6 1"]


def test_compiling_leaves_the_garbage_collector_as_it_was(python):
    code = "import gc; from parddc.jit.caller import scaled; scaled(2); print(gc.isenabled())"
    assert python(f"{code}; gc.disable(); scaled(0.5); print(gc.isenabled())").split() == ["True", "False"]


@pytest.mark.parametrize(
    ("imports", "call"),
    [
        ("from parddc.jit import callee", "callee.factor"),
        ("import parddc.jit.callee as other", "other.factor"),
        ("from .callee import factor", "factor"),
        ("from . import callee", "callee.factor"),
        ("from parddc.passing import factor", "factor"),
        ("from ..passing import *", "factor"),
        ("if True:\n    from parddc.jit.callee import (\n        factor as same,\n    )", "same"),
    ],
)
def test_editing_a_callee_recompiles_its_caller_however_it_is_imported(python, tmp_path, imports, call):
    package = tmp_path / "site/parddc"
    (package / "passing").mkdir()
    (package / "passing/__init__.py").write_text("from ..jit.callee import factor")
    caller = CALLER.replace("from parddc.jit.callee import factor", imports)
    (package / "jit/caller.py").write_text(caller.replace("factor()", f"{call}()"))
    assert python() == "6 0"
    (package / "jit/callee.py").write_text(CALLEE.format(4))
    assert python() == "8 0"


def test_a_numba_without_the_internals_is_refused_in_one_message(tmp_path):
    (tmp_path / "spec.toml").write_text(SMALL_BUS)
    code = "import numba.core.caching as c; del c._CacheLocator; from parddc.cli.main import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", code, "mle", tmp_path / "spec.toml"], capture_output=True, text=True
    )
    (requirement,) = [each for each in metadata.requires("parddc") if each.startswith("numba")]
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert "lacks numba.core.caching._CacheLocator" in done.stderr
    assert re.search(r"<[\d.]+", requirement)[0] in done.stderr


def test_a_cache_that_cannot_be_written_gives_way_to_the_next_place_or_to_none(python, tmp_path):
    (tmp_path / "file").touch()  # nobody can make a folder under a file, not even root
    closed = dict.fromkeys(["PARDDC_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(tmp_path / "file" / "x"))
    assert python(**closed, TMPDIR=str(tmp_path)) == "6 0"
    (private,) = tmp_path.glob("parddc-cache-*")
    assert list(private.rglob("*.nbc"))
    shutil.rmtree(private)
    private.touch()
    assert python(**closed, TMPDIR=str(tmp_path)) == "6 0"


@pytest.mark.skipif(not X86, reason="it reads x86 assembly")
@pytest.mark.parametrize(
    ("cpu", "features", "instruction"),
    [
        pytest.param("x86-64", "", r"mulpd.*%xmm", marks=pytest.mark.slow),
        ("haswell", "+avx2,+fma", r"vfmadd\d+pd.*%ymm"),
        pytest.param("znver4", "+avx512f", r"vfmadd\d+pd.*%zmm", marks=pytest.mark.slow),
    ],
)
def test_emax_is_compiled_to_each_cpus_widest_vectors_with_no_library_calls(
    python, cpu, features, instruction
):
    assembly = python(ASSEMBLY, NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES=features)
    assert len(re.findall(instruction, assembly)) > 50
    assert not re.search(r"\b(exp|expm1|log|fma)\b", assembly)
    assert len(re.findall(r"(mul|fmadd\d+)sd", assembly)) < 10
