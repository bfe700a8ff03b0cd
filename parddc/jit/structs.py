"""Provides `Struct`: named fields that Python fills, and that kernels receive as one pointer.

numba passes a tuple of arrays as hundreds of words and counts references to each array, which costs more
than a small kernel's work. A `Struct` is a table of addresses, shapes and scalars instead. Its Python object
keeps the arrays alive, so kernels need no reference counts.

A routine field holds `partial(some_kernel, some_struct)` and is called through a pointer. So the linear
solver, the horizon and the moves are chosen at run time, only those in use are compiled, and none is
compiled again inside each of its callers.
"""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, get_args, get_origin

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, unbox

Vector = Annotated[np.ndarray, types.float64[::1]]
Matrix = Annotated[np.ndarray, types.float64[:, ::1]]
Cube = Annotated[np.ndarray, types.float64[:, :, ::1]]
# Unsigned, so that numba does not test each index for counting from the end.
Indices = Annotated[np.ndarray, types.uint32[::1]]

_WORD = ir.IntType(64)
_BYTES = ir.IntType(8).as_pointer()
_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean}


def zeros(*shape: int) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape))
    room = np.zeros(size + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + size].reshape(shape)


def indices(values: Any) -> np.ndarray:
    """Return `values` as the array that an `Indices` field takes."""
    return np.ascontiguousarray(values, dtype=np.uint32)


class _StructType(types.Type):
    """Is numba's type for one subclass of `Struct`.

    `fields` has each field's offset in words, and its type.
    """

    def __init__(self, name: str, fields: dict[str, tuple[int, Any]]) -> None:
        self.fields = fields
        super().__init__(name)


class _RoutineType(types.Callable):
    """Is numba's type for a routine field: a compiled function, and the struct that is its first argument."""

    def __init__(self, result: Any, arguments: tuple[Any, ...]) -> None:
        self.result, self.arguments = result, arguments
        super().__init__(f"routine{arguments} -> {result}")

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        return self.result(*self.arguments).replace(recvr=self)

    def get_call_signatures(self) -> Any:
        return [self.result(*self.arguments)], False

    def get_impl_key(self, sig: Any) -> Any:
        return _RoutineType


def _numba_type(annotation: Any) -> Any:
    """Return numba's type for a field's annotation."""
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if get_origin(annotation) is Callable:
        arguments, result = get_args(annotation)
        return _RoutineType(_numba_type(result), tuple(map(_numba_type, arguments)))
    if get_origin(annotation) is list:
        return types.Array(_numba_type(get_args(annotation)[0]), 1, "C")
    if annotation is None or annotation is type(None):
        return types.none
    return _SCALARS.get(annotation) or annotation._numba_type_


def _words_of(kind: Any) -> int:
    """Return the words that a field of this type takes in a struct's table."""
    if isinstance(kind, types.Array):
        return 1 + kind.ndim  # its address and its shape
    return 2 if isinstance(kind, _RoutineType) else 1


def argument_types(kernel: Any) -> tuple[Any, ...]:
    """Return numba's types for a kernel's arguments, from their annotations."""
    annotations = kernel.py_func.__annotations__
    return tuple(_numba_type(annotation) for name, annotation in annotations.items() if name != "return")


class Struct:
    """Is the base of the tables of fields that kernels take.

    Annotate fields in a subclass: int, float, bool, an array alias, a Struct, or a Callable of those.

    A list of Callables is a field too. Kernels may assign to scalars. Fields not given are zero or empty.
    """

    _numba_type_: ClassVar[_StructType]
    _words: ClassVar[int]

    def __init_subclass__(cls) -> None:
        """Lay out the subclass's annotated fields, and make its numba type."""
        fields, offset = {}, 0
        for name, annotation in cls.__annotations__.items():
            kind = _numba_type(annotation)
            fields[name] = (offset, kind)
            if kind in _SCALARS.values():
                setattr(cls, name, _scalar_reader(offset, np.dtype(str(kind))))
            offset += _words_of(kind)
        cls._words = offset
        cls._numba_type_ = _StructType(f"{cls.__module__}.{cls.__name__}", fields)

    def __init__(self, **fields: Any) -> None:
        # The spare words keep another thread's struct off this one's cache lines.
        table = zeros(self._words + 8).view(np.int64)
        self.__dict__.update(_table=table, _address=table.ctypes.data)
        for name, value in fields.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        """Write a field into the table, and keep alive whatever it points to."""
        offset, kind = self._numba_type_.fields[name]
        table = self.__dict__["_table"]
        if kind in _SCALARS.values():
            table.view(np.float64 if kind == types.float64 else np.int64)[offset] = value
            return
        words: tuple[int, ...]
        if isinstance(value, list):  # an array of pointers to the words of each routine
            routines = np.array([_describe(kind.dtype, each) for each in value], np.int64)
            pointers = routines.ctypes.data + 16 * np.arange(len(value))
            self.__dict__[f"_{name}"], words = (routines, pointers), (pointers.ctypes.data, len(value))
        else:
            words = _describe(kind, value)
        table[offset : offset + len(words)] = words
        self.__dict__[name] = value

    def __reduce__(self) -> Any:
        raise TypeError("a Struct holds addresses, so it cannot be copied or pickled")


def _scalar_reader(offset: int, dtype: np.dtype) -> property:
    """Return a property that reads a scalar from the table, where a kernel may have changed it."""
    stored = np.float64 if dtype.kind == "f" else np.int64
    return property(lambda struct: dtype.type(struct._table.view(stored)[offset]).item())


def _describe(kind: Any, value: Any) -> tuple[int, ...]:
    """Return the words that stand for an array, a struct or a routine. A routine is compiled if need be.

    An array is its address and shape, and a struct its address. A routine is the address of its compiled
    function, and that of its struct.
    """
    if isinstance(kind, types.Array):
        if value.dtype != kind.dtype.name or value.ndim != kind.ndim or not value.flags.c_contiguous:
            raise TypeError(f"expected {kind}, got {value.dtype} of shape {value.shape}")
        return (value.ctypes.data, *value.shape)
    if isinstance(kind, _StructType):
        if value._numba_type_ != kind:
            raise TypeError(f"expected {kind}, got {value._numba_type_}")
        return (value._address,)
    (receiver,) = value.args
    arguments = (receiver._numba_type_, *kind.arguments)
    if arguments not in value.func.overloads:
        value.func.compile(arguments)
    compiled = value.func.overloads[arguments]
    if types.unliteral(compiled.signature.return_type) != kind.result:
        raise TypeError(f"{value.func} returns {compiled.signature.return_type}, not {kind.result}")
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name), receiver._address


register_model(_StructType)(models.OpaqueModel)
register_model(_RoutineType)(models.OpaqueModel)


@unbox(_StructType)
def _unbox(kind: Any, struct: Any, c: Any) -> Any:
    """Pass a struct from Python to a kernel, as the address of its table."""
    address = c.pyapi.object_getattr_string(struct, "_address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    """Tells numba the type of each field."""

    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> Any:
        return struct.fields[name][1] if name in struct.fields else None


def _slot(builder: Any, table: Any, offset: int, element: Any) -> Any:
    """Emit a pointer to a word of a table, as one to an `element`."""
    word = builder.gep(builder.bitcast(table, _WORD.as_pointer()), [_WORD(offset)])
    return builder.bitcast(word, element.as_pointer())


@lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, struct: _StructType, table: Any, name: str) -> Any:
    """Emit the reading of a field.

    An array is rebuilt from its address and shape, with no reference count.
    """
    offset, kind = struct.fields[name]
    if isinstance(kind, _RoutineType):
        return builder.bitcast(_slot(builder, table, offset, _WORD), _BYTES)
    if kind == types.boolean:
        return cgutils.is_true(builder, builder.load(_slot(builder, table, offset, _WORD)))
    if not isinstance(kind, types.Array):
        return builder.load(_slot(builder, table, offset, context.get_value_type(kind)))
    element = context.get_data_type(kind.dtype)
    shape = [builder.load(_slot(builder, table, offset + 1 + axis, _WORD)) for axis in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(element))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    data = builder.load(_slot(builder, table, offset, element.as_pointer()))
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    """Emit the assignment to a scalar field."""
    offset, kind = signature.args[0].fields[name]
    if kind not in _SCALARS.values():
        raise TypeError(f"a kernel cannot replace the field {name}")
    stored = types.int64 if kind == types.boolean else kind
    value = context.cast(builder, args[1], signature.args[1], stored)
    builder.store(value, _slot(builder, args[0], offset, value.type))


@lower_builtin(_RoutineType, _RoutineType, types.VarArg(types.Any))
def _call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit the call of a routine with its own struct first, and pass on any exception."""
    routine = signature.args[0]
    arguments = (types.voidptr, *routine.arguments)
    prototype = context.call_conv.get_function_type(routine.result, arguments)
    function = builder.load(_slot(builder, args[0], 0, prototype.as_pointer()))
    receiver = builder.load(_slot(builder, args[0], 1, _BYTES))
    status, result = context.call_conv.call_function(
        builder, function, routine.result, arguments, [receiver, *args[1:]]
    )
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return result


def writable(array: np.ndarray) -> np.ndarray:
    """Return an array as contiguous, writable doubles, the one kind that kernels are compiled for."""
    return np.require(array, np.float64, ["C", "W"])
