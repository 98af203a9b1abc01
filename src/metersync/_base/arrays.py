"""Array types, aligned arrays, and a base class that makes a dataclass's arrays read-only."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a SciPy sparse array; SciPy ships no types

_CACHE_LINE_BYTES = 64


def aligned(shape: tuple[int, ...], kind: type = np.float64) -> Floats:
    """An empty array in which no vector of a kernel straddles two cache lines."""
    size_bytes = math.prod(shape) * np.dtype(kind).itemsize
    spare = np.empty(size_bytes + _CACHE_LINE_BYTES, np.uint8)
    return np.ndarray(shape, kind, spare, -spare.ctypes.data % _CACHE_LINE_BYTES)


def rows_of(values: np.ndarray, shape: tuple[int, ...]) -> Floats:
    """In the one type that kernels are compiled for: read-only, contiguous, in double precision."""
    values = values if values.shape == shape else np.broadcast_to(values, shape)
    rows = np.ascontiguousarray(values, float).view()
    rows.flags.writeable = False
    return rows


def unsigned(indices: Ints) -> Ints:
    """For a kernel, which then need not check for indices that count from the end."""
    return indices.astype(np.uint32)


class ReadOnlyArrays:
    """Extends a frozen dataclass's promise to the contents of its array fields."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                view = value.view()
                view.flags.writeable = False
                object.__setattr__(self, name, view)
