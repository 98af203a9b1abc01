"""The entries of sparse matrices that differ from step to step, and how kernels assemble them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from metersync._base.arrays import Bools, Complexes, Floats, Ints, unsigned

RIGHT = -1  # the column of a system's right-hand side

Stencil = tuple[tuple[complex, ...], ...]


@dataclass(frozen=True)
class Entries:
    """Each value v gives the real entries Re(s v), for the s in `stencil`, from its row and column.

    `values` is (entries,) if constant. Otherwise it has a row for each step, or one for them all.
    Each s is real or imaginary.
    """

    rows: Ints
    columns: Ints | int
    values: Floats | Complexes
    stencil: Stencil = ((1,),)

    @property
    def varies(self) -> bool:
        return self.values.ndim == 2

    @property
    def parts(self) -> tuple[Floats, ...]:
        """The real arrays that the stencil reads."""
        is_complex = any(each.imag for row in self.stencil for each in row)
        return (self.values.real, self.values.imag) if is_complex else (self.values.real,)


class Terms(NamedTuple):
    """Each adds `factor` × `values[source]` at `place`. Those from `start[k]` on make up part k."""

    start: Ints
    place: Ints
    source: Ints
    factor: Floats


class RealEntries(NamedTuple):
    """Each is `factor` × `values[source]`, where the values are the `varying_parts` in a row.

    A constant is just its factor, and has the source −1.
    """

    row: Ints
    column: Ints
    source: Ints
    factor: Floats

    @classmethod
    def of(cls, entries: list[Entries]) -> RealEntries:
        listed, first_source = [], 0
        for own in entries:
            count, parts = len(own.rows), own.parts
            for (i, j), by in np.ndenumerate(own.stencil):
                part, factor = (1, -by.imag) if by.imag else (0, by.real)
                source = first_source + part * count + np.arange(count)
                values = (
                    (source, np.full(count, factor, float))
                    if own.varies
                    else (np.full(count, -1), factor * parts[part])
                )
                listed.append((own.rows + i, np.broadcast_to(own.columns + j, count), *values))
            first_source += own.varies * len(parts) * count
        return cls(*map(np.concatenate, zip(*listed, strict=True)))

    def at(self, chosen: Bools) -> RealEntries:
        return RealEntries._make(each[chosen] for each in self)

    def constants(self, place: Ints, size: int) -> Floats:
        """Their sum at each place, given each entry's."""
        return np.bincount(place, np.where(self.source < 0, self.factor, 0), size).astype(float)

    def terms(self, part: Ints, part_count: int, place: Ints) -> Terms:
        """The others, given each entry's part and place."""
        varying = np.flatnonzero(self.source >= 0)
        order = varying[np.argsort(part[varying], kind="stable")]
        start = np.searchsorted(part[order], np.arange(part_count + 1))
        source, factor = unsigned(self.source[order]), self.factor[order]
        return Terms(unsigned(start), unsigned(place[order]), source, factor)


def varying_parts(entries: list[Entries]) -> Iterator[Floats]:
    return (part for own in entries if own.varies for part in own.parts)
