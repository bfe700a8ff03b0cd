"""Compiles with numba: the `kernel` decorator and its cache, lanes, structs and special functions.

These lean on parts of numba that are not public. So they are looked for here, before any is used.
"""

import pkgutil

import numba

_INTERNALS = (
    "caching:_CacheLocator",
    "caching:CompileResultCacheImpl._locator_classes",
    "caching:FunctionCache._impl_class",
    "caching:FunctionCache._index_key",
    "caching:IndexDataCacheFile._load_data",
    "caching:IndexDataCacheFile._save_data",
    "cgutils:get_item_pointer",
    "codegen:get_host_cpu_features",
    "codegen:JITCodeLibrary._finalize_dynamic_globals",
    "codegen:JITCodeLibrary._finalize_final_module",
    "codegen:JITCodeLibrary._get_module_for_linking",
    "codegen:JITCodeLibrary._optimize_final_module",
    "codegen:JITCPUCodegen._create_empty_module",
    "compiler:Compiler.compile_extra",
    "dispatcher:Dispatcher.enable_caching",
    "event:install_listener",
    "imputils:lower_builtin",
    "imputils:lower_getattr_generic",
    "imputils:lower_setattr_generic",
    "registry:CPUDispatcher._numba_type_",
    "typing.templates:infer_getattr",
    "typing.templates:infer_global",
)

for _name in _INTERNALS:
    try:
        pkgutil.resolve_name(f"numba.core.{_name}")
    except (ImportError, AttributeError):
        raise ImportError(
            f"parddc cannot use numba {numba.__version__}, which lacks numba.core.{_name.replace(':', '.')}. "
            "Install one that it supports: pip install 'numba>=0.66,<0.69'",
            name="numba",
        ) from None
