"""Lays out pairs F of sparse rows, called forms, for the kernel that finds F K⁻¹ Fᵀ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from metersync._base.arrays import Bools, Floats, Ints, unsigned
from metersync.estimation.sparse.entries import RealEntries, Terms
from metersync.estimation.sparse.ordering import Pattern


def leading_blocks(forms: RealEntries, pair_count: int) -> Ints:
    """The first block of unknowns in each pair. An empty pair gets the last of any."""
    leading = np.full(pair_count, forms.column.max() // 4)
    np.minimum.at(leading, forms.row // 2, forms.column // 4)
    return leading


class Forms(NamedTuple):
    """The pairs from `start[k]` to `start[k + 1]` begin in column k of the factor.

    A pair may first be eliminated through some columns: that one, its parent, and so on. For the
    current in a switch this takes the difference of two near-equal voltages before it is squared,
    where it is still accurate. What remains lies in the rows of one run of the factor's blocks.
    Forms use only the first two unknowns of a block.
    """

    start: Ints
    # For each pair:
    eliminations: Ints
    first_block: Ints  # of that run
    end_block: Ints
    first_corner: Ints
    corners: Floats  # its constant 2 × 2 weights, in the row of each of its column's first blocks
    varying: Terms  # places are in a pair of rows for each level

    @classmethod
    def of(
        cls, forms: RealEntries, pattern: Pattern, leading: Ints, cancels: Bools, group: Ints
    ) -> tuple[Forms, Ints]:
        """Also each pair's new number. One that `cancels` goes through its `group` of blocks."""
        order = np.argsort(pattern.column[leading], kind="stable")
        number, column, cancels = np.argsort(order), pattern.column[leading[order]], cancels[order]
        last, eliminations = _through_group(pattern, column, cancels, group)
        pair, row = number[forms.row // 2], pattern.column[forms.column // 4]
        block, first = pattern.block(row, column[pair]), pattern.start[column].astype(int)
        end = first + 1
        np.maximum.at(end, pair, block + 1)
        first_corner = np.r_[0, np.cumsum(end - first)]
        corner, (i, j) = first_corner[pair] + block - first[pair], (forms.row % 2, forms.column % 4)
        return cls(
            start=unsigned(np.searchsorted(column, np.arange(len(pattern.start)))),
            eliminations=unsigned(eliminations),
            first_block=unsigned(pattern.start[last] + cancels),
            end_block=unsigned(np.where(cancels, pattern.start[last + 1], end)),
            first_corner=unsigned(first_corner),
            corners=forms.constants(4 * corner + 2 * i + j, 4 * first_corner[-1]),
            varying=forms.terms(pair, len(order), 8 * pattern.level[block] + 4 * i + j),
        ), number


def _through_group(pattern: Pattern, column: Ints, goes: Bools, group: Ints) -> tuple[Ints, Ints]:
    """From each column that `goes`: its last ancestor in its group, and the columns on the way."""
    group = np.r_[group[np.argsort(pattern.column)], -1]  # a root's parent is in none
    last, counts, going = column.copy(), goes.astype(int), np.flatnonzero(goes)
    while len(going := going[group[pattern.parent[last[going]]] == group[last[going]]]):
        last[going] = pattern.parent[last[going]]
        counts[going] += 1
    return last, counts
