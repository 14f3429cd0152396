"""Matrices that Python allocates and kernels index.

To a kernel a matrix is a pointer to four words: data, stride, rows, cols. A kernel may shrink or
regrow `rows` and `cols` within the size allocated. `a[i, j]` is an element; a vector is a matrix
of one row, read as `v[j]`. Nothing checks bounds.
"""

import ctypes
import operator
import struct
from typing import Any, ClassVar, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
)
from numba.extending import models, register_model
from numpy.typing import ArrayLike, NDArray

LANES = 8
"""Rows are padded to a multiple of this many numbers, so that loops need no remainder."""
BLOCK = 4
"""The number of rows is padded to a multiple of this, for the same reason."""

WORD = ir.IntType(64)
_HEADER = {"stride": 1, "rows": 2, "cols": 3}
_Header = ctypes.c_int64 * 4
_EMPTY = np.empty((1, 0))
_write_header = struct.Struct("4q").pack_into  # Faster than NumPy, which a short run notices.


class MatrixType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Matrix[{dtype}]")


def _address(array: NDArray[Any]) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))  # The quickest way.
    except (TypeError, ValueError):  # It is read-only, or empty.
        return array.ctypes.data


class _Grid:
    _dtype: ClassVar[type]
    native: ClassVar[MatrixType]

    def __init__(self, rows: int = 0, cols: int = 0) -> None:
        height, stride = -(-max(rows, 1) // BLOCK) * BLOCK, -(-max(cols, 1) // LANES) * LANES
        memory: NDArray[Any] = np.zeros(height * stride + LANES, self._dtype)
        start = _address(memory)
        skip = -start % 64  # Rows start on a cache line.
        data = np.ndarray((height, stride), self._dtype, memory, skip)
        self._data: NDArray[Any] = data
        self._header = _Header(start + skip, stride, rows, cols)
        self.address = ctypes.addressof(self._header)

    @classmethod
    def of(cls, values: ArrayLike) -> Self:
        """Return a padded copy of a matrix or vector."""
        array = np.atleast_2d(values)
        return cls(*array.shape).fill(array)

    def share(self, array: NDArray[Any] | None) -> None:
        """Become a C-contiguous 2-D array, or empty. With no padding, it is for indexing only."""
        if array is not None:
            self._data, (rows, cols) = array, array.shape
            _write_header(self._header, 0, _address(array), cols, rows, cols)
        elif self._data is not _EMPTY:
            self._data = _EMPTY
            self._header[2] = self._header[3] = 0

    def fill(self, values: ArrayLike) -> Self:
        """Take on the shape and contents of `values`, which must fit."""
        array = np.asarray(values)
        rows, cols = array.shape if array.ndim == 2 else (1, array.size)
        if rows and cols:
            self._data[:rows, :cols] = array
        self._header[2], self._header[3] = rows, cols
        return self

    @property
    def array(self) -> NDArray[Any]:
        """A view of the current contents."""
        return self._data[: self._header[2], : self._header[3]]

    @property
    def vector(self) -> NDArray[Any]:
        """A view of the first row."""
        return self._data[0, : self._header[3]]

    # What kernels see. Python goes through `array`, `vector` and `fill`.
    stride: int
    rows: int
    cols: int


class Matrix(_Grid):
    """A matrix of floats."""

    _dtype = np.float64
    native = MatrixType(types.float64)

    def __getitem__(self, index: int | tuple[int, int]) -> float:
        raise NotImplementedError("only kernels index a Matrix")

    def __setitem__(self, index: int | tuple[int, int], value: float) -> None:
        raise NotImplementedError("only kernels index a Matrix")


class Indices(_Grid):
    """A matrix of integers."""

    _dtype = np.int64
    native = MatrixType(types.int64)

    def __getitem__(self, index: int | tuple[int, int]) -> int:
        raise NotImplementedError("only kernels index Indices")

    def __setitem__(self, index: int | tuple[int, int], value: int) -> None:
        raise NotImplementedError("only kernels index Indices")


@register_model(MatrixType)
class WordPointerModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, WORD.as_pointer())


def read_word(builder: Any, pointer: Any, offset: int, *, fixed: bool = False) -> Any:
    """Emit a load. A `fixed` word never changes under a kernel, so LLVM may hoist it."""
    word = builder.load(builder.gep(pointer, [WORD(offset)]))
    if fixed:
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


def element(builder: Any, matrix: Any, kind: Any, *index: Any) -> Any:
    """Emit the address of `matrix[index]`."""
    offset = index[-1]
    if len(index) == 2:
        stride = read_word(builder, matrix, _HEADER["stride"], fixed=True)
        offset = builder.add(builder.mul(index[0], stride), offset)
    data = builder.inttoptr(read_word(builder, matrix, 0, fixed=True), kind.as_pointer())
    return builder.gep(data, [offset], inbounds=True)


def _index_type(index: Any) -> Any:
    return types.int64 if isinstance(index, types.Integer) else types.UniTuple(types.int64, 2)


def _indexed(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix, index = arguments[:2]
    parts = [index] if signature.args[1] == types.int64 else cgutils.unpack_tuple(builder, index)
    return element(builder, matrix, context.get_value_type(signature.args[0].dtype), *parts)


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):  # type: ignore[misc]
    def generic(self, args: Any, keywords: Any) -> Any:
        if isinstance(args[0], MatrixType):
            return args[0].dtype(args[0], _index_type(args[1]))
        return None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):  # type: ignore[misc]
    def generic(self, args: Any, keywords: Any) -> Any:
        if isinstance(args[0], MatrixType):
            return types.none(args[0], _index_type(args[1]), args[0].dtype)
        return None


@infer_getattr
class _Shape(AttributeTemplate):  # type: ignore[misc]
    key = MatrixType

    def generic_resolve(self, matrix: MatrixType, name: str) -> Any:
        return types.int64 if name in _HEADER else None


def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_indexed(context, builder, signature, arguments))


def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _indexed(context, builder, signature, arguments))
    return context.get_dummy_value()


def _get_shape(context: Any, builder: Any, kind: Any, matrix: Any, name: str) -> Any:
    return read_word(builder, matrix, _HEADER[name], fixed=name == "stride")


def _set_shape(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    value = context.cast(builder, arguments[1], signature.args[1], types.int64)
    builder.store(value, builder.gep(arguments[0], [WORD(_HEADER[name])]))


lower_builtin(operator.getitem, MatrixType, types.Any)(_get_item)
lower_builtin(operator.setitem, MatrixType, types.Any, types.Any)(_set_item)
lower_getattr_generic(MatrixType)(_get_shape)
lower_setattr_generic(MatrixType)(_set_shape)
