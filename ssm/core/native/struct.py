"""Records that Python and kernels share, field for field."""

import ctypes
import inspect
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import register_model

from ssm.core.native.matrix import WORD, Indices, WordPointerModel, read_word

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


def native_type(annotation: Any) -> Any:
    """Return the numba type of a field or argument."""
    if isinstance(annotation, types.Type):
        return annotation
    return _SCALARS.get(annotation) or annotation.native


class _StructType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        self.offsets = {field: offset for offset, field in enumerate(fields)}
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, tuple(self.fields.items())


class _Number:
    """A field whose value lives in the shared word, so that Python sees a kernel's changes."""

    def __init__(self, offset: int, view: str) -> None:
        self.offset, self.view = offset, view

    def __get__(self, struct: Any, owner: Any) -> Any:
        return struct.__dict__[self.view][self.offset]

    def __set__(self, struct: Any, value: Any) -> None:
        struct.__dict__[self.view][self.offset] = value


class _Reference:
    """A field that points at a matrix, array or struct, and keeps it alive."""

    def __init__(self, offset: int, name: str) -> None:
        self.offset, self.name = offset, name

    def __set__(self, struct: Any, value: Any) -> None:
        struct.__dict__[self.name] = value
        if isinstance(value, np.ndarray):
            value = struct.__dict__[self.offset] = Indices.of([value.ctypes.data, *value.shape])
            struct._words[self.offset] = value.array.ctypes.data
        else:
            struct._words[self.offset] = value.address


@dataclass_transform(kw_only_default=True)
class Struct:
    """A record of numbers, matrices and other structs, declared by annotations.

    A kernel receives it as one pointer. Numbers may have defaults; all else must be given.
    """

    native: ClassVar[Any] = _StructType("Struct", {})
    _defaults: ClassVar[dict[str, Any]] = {}
    _blocks: ClassVar[Any] = ctypes.c_int64 * 1, ctypes.c_double * 1

    def __init_subclass__(cls, fields: dict[str, Any] | None = None) -> None:
        fields = inspect.get_annotations(cls) if fields is None else fields
        kinds = {name: native_type(annotation) for name, annotation in fields.items()}
        cls.native = _StructType(f"{cls.__module__}.{cls.__qualname__}", kinds)
        count = max(len(kinds), 1)
        cls._blocks = ctypes.c_int64 * count, ctypes.c_double * count
        cls._defaults = {name: vars(cls)[name] for name in kinds if name in vars(cls)}
        for offset, (name, kind) in enumerate(kinds.items()):
            if kind in _SCALARS.values():
                setattr(
                    cls, name, _Number(offset, "_floats" if kind == types.float64 else "_words")
                )
            else:
                setattr(cls, name, _Reference(offset, name))

    def __init__(self, /, **values: Any) -> None:
        self._words = self._blocks[0]()
        self.address = ctypes.addressof(self._words)
        self._floats = self._blocks[1].from_address(self.address)
        values = self._defaults | values
        if values.keys() != self.native.fields.keys():
            raise TypeError(f"{type(self).__name__} takes the fields {list(self.native.fields)}")
        for name, value in values.items():
            setattr(self, name, value)

    def replaced(self, **changes: Any) -> Self:
        """Return a struct with other values in some fields, which shares what the rest point at."""
        return type(self)(**{name: getattr(self, name) for name in self.native.fields} | changes)


register_model(_StructType)(WordPointerModel)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> Any:
        return struct.fields.get(name)


def _get_field(context: Any, builder: Any, struct: Any, pointer: Any, name: str) -> Any:
    kind = struct.fields[name]
    word = read_word(builder, pointer, struct.offsets[name], fixed=kind not in _SCALARS.values())
    if kind in _SCALARS.values():
        if kind == types.float64:
            return builder.bitcast(word, ir.DoubleType())
        return context.cast(builder, word, types.int64, kind)
    target = builder.inttoptr(word, WORD.as_pointer())
    return _as_array(context, builder, kind, target) if isinstance(kind, types.Array) else target


def _as_array(context: Any, builder: Any, kind: Any, header: Any) -> Any:
    """Emit a NumPy array, which owns nothing, from the words (data, *shape)."""
    shape = [read_word(builder, header, 1 + axis) for axis in range(kind.ndim)]
    item = WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [item]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(read_word(builder, header, 0), array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=item, meminfo=None
    )
    return array._getvalue()


def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    struct, given = signature.args
    kind = struct.fields[name]
    if kind not in _SCALARS.values():
        raise TypeError(f"kernels cannot rebind {name}; copy into it instead")
    value = context.cast(
        builder, arguments[1], given, kind if kind == types.float64 else types.int64
    )
    slot = builder.gep(arguments[0], [WORD(struct.offsets[name])])
    builder.store(builder.bitcast(value, WORD), slot)


lower_getattr_generic(_StructType)(_get_field)
lower_setattr_generic(_StructType)(_set_field)
