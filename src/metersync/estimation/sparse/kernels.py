"""Sparse L D Lᵀ with 4 × 4 blocks: factor, solve, selected inverse, and covariances of forms.

Each call works on `STEPS` systems at once, as `blocks` describes. `Pattern` has the layout of the
factor, and of the stack on which its blocks are worked out. The factor is too large for the
processor's cache, so it is written once and read once.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from metersync._base.arrays import Floats, Ints
from metersync._base.compiled import compiled, inlined
from metersync.estimation.sparse.blocks import (
    STEPS,
    block,
    constant_block,
    constant_corner,
    entry,
    minus_product,
    mirrored,
    prefetch_block,
    prefetch_entry,
    row,
    row_pair,
    store,
    store_lower,
    symmetric_inverse,
    transposed,
    zero_block,
    zero_corner,
    zero_pair,
    zero_row,
)
from metersync.estimation.sparse.entries import Terms
from metersync.estimation.sparse.forms import Forms
from metersync.estimation.sparse.ordering import Pattern

_BLOCKS_AHEAD, _ENTRIES_AHEAD = 8, 64  # how early they are prefetched: empirical


class Matrix(NamedTuple):
    """K and b. The terms have a part for each column."""

    constant: Floats  # a block for each of the factor's
    varying: Terms  # places are on the stack
    right: Terms


class Work(NamedTuple):
    """Arrays of blocks, and the solution."""

    stack: Floats
    lower: Floats  # L without its diagonal, so that block b of column k is at b − k − 1
    pivots: Floats  # the lower triangles of D⁻¹; a solution alone needs room for one
    x: Floats


@compiled
def into_lanes(by_step: Floats, lanes: Floats) -> None:
    """Transpose (steps, count) to (count, `STEPS`). The last step fills the lanes left over."""
    last = len(by_step) - 1
    for k in range(len(lanes)):
        for step in range(STEPS):
            lanes[k, step] = by_step[min(step, last), k]


@compiled
def from_lanes(lanes: Floats, chosen: Ints, by_step: Floats) -> None:
    """The reverse, for the `chosen` rows."""
    for k in range(len(chosen)):
        prefetch_entry(lanes, chosen[min(k + _ENTRIES_AHEAD, len(chosen) - 1)])
        own = chosen[k]
        for step in range(len(by_step)):
            by_step[step, k] = lanes[own, step]


@compiled
def factorise(pattern: Pattern, matrix: Matrix, values: Floats, work: Work) -> None:
    """Find L and D⁻¹, and leave D⁻¹ L⁻¹ b in x."""
    (stack, lower, pivots, x), start, slot = work, pattern.start, pattern.slot
    for k in range(len(stack)):
        store(stack, k, zero_block())
    for k in range(len(start) - 1):
        store(x, k, zero_row())
    for k in range(len(start) - 1):
        first, end, pivot = start[k], start[k + 1], min(k, len(pivots) - 1)
        for a in range(first, end):
            store(stack, slot[a], block(stack, slot[a]) + constant_block(matrix.constant, a))
        _assemble(matrix.varying, k, values, stack)
        _assemble(matrix.right, k, values, x)
        store_lower(pivots, pivot, symmetric_inverse(block(stack, slot[first])))
        store(stack, slot[first], zero_block())
        for a in range(first + 1, end):
            own, meet, below = a - k - 1, _meet(pattern, a, a), pattern.row[a]
            prefetch_block(lower, own + _BLOCKS_AHEAD)
            store(lower, own, block(stack, slot[a]) @ mirrored(block(pivots, pivot)))
            left, right = block(stack, slot[a]), transposed(block(lower, own))
            store_lower(stack, meet, minus_product(block(stack, meet), left, right))
            for b in range(a + 1, end):
                left, right = block(stack, slot[b]), transposed(block(lower, own))
                meet = _meet(pattern, a, b)
                store(stack, meet, minus_product(block(stack, meet), left, right))
            store(stack, slot[a], zero_block())
            store(x, below, minus_product(row(x, below), row(x, k), transposed(block(lower, own))))
        store(x, k, row(x, k) @ mirrored(block(pivots, pivot)))


@compiled
def substitute(pattern: Pattern, work: Work) -> None:
    """Finish the solution in x."""
    for k in range(len(pattern.start) - 2, -1, -1):
        _substitute_column(pattern, k, work)


@compiled
def substitute_and_invert(
    pattern: Pattern,
    forms: Forms,
    values: Floats,
    work: Work,
    weights: Floats,
    of_unknowns: Floats,
    of_forms: Floats,
) -> None:
    """Also find F K⁻¹ Fᵀ for each pair F of forms, and four entries of K⁻¹'s diagonal blocks.

    Those are (0, 0), (1, 0), (1, 1) and (2, 2). `weights` is a zero pair of rows for each level of
    the elimination tree, and is left so.
    """
    for k in range(len(pattern.start) - 2, -1, -1):
        first = pattern.start[k]
        prefetch_block(work.pivots, k - _BLOCKS_AHEAD // 2)
        _substitute_column(pattern, k, work)
        _invert_column(pattern, k, work)
        for j, place in enumerate((0, 4, 5, 10)):
            store(of_unknowns, 4 * k + j, entry(work.stack, 16 * pattern.slot[first] + place))
        for pair in range(forms.start[k], forms.start[k + 1]):
            for j in range(forms.first_corner[pair], forms.first_corner[pair + 1]):
                level = pattern.level[first + j - forms.first_corner[pair]]
                store(weights, level, constant_corner(forms.corners, j))
            _assemble(forms.varying, pair, values, weights)
            total = _eliminate(pattern, k, forms.eliminations[pair], work, weights)
            first_left, end = forms.first_block[pair], forms.end_block[pair]
            total = _add_rest(pattern, first_left, end, work.stack, weights, total)
            store(of_forms, pair, 0.5 * (total + transposed(total)))


@inlined
def _meet(pattern: Pattern, a: int, b: int) -> int:
    """The slot in the row of block b and the column of block a's row, for a ≤ b in one column."""
    slot: int = pattern.meets[pattern.first_meet[a] + b - a]
    return slot


@inlined
def _assemble(terms: Terms, part: int, values: Floats, target: Floats) -> None:
    for k in range(terms.start[part], terms.start[part + 1]):
        prefetch_entry(values, terms.source[min(k + _ENTRIES_AHEAD, len(terms.source) - 1)])
        place, term = terms.place[k], terms.factor[k] * entry(values, terms.source[k])
        store(target, place, entry(target, place) + term)


@inlined
def _substitute_column(pattern: Pattern, k: int, work: Work) -> None:
    own = row(work.x, k)
    for b in range(pattern.start[k + 1] - 1, pattern.start[k], -1):
        prefetch_block(work.lower, b - k - 1 - _BLOCKS_AHEAD)
        own = minus_product(own, row(work.x, pattern.row[b]), block(work.lower, b - k - 1))
    store(work.x, k, own)


@inlined
def _invert_column(pattern: Pattern, k: int, work: Work) -> None:
    """Put K⁻¹ on the stack where this column of L has blocks, by Takahashi's recurrence."""
    stack, lower, first, end = work.stack, work.lower, pattern.start[k], pattern.start[k + 1]
    for a in range(first + 1, end):
        found = zero_block()
        for b in range(first + 1, a):
            known = block(stack, _meet(pattern, b, a))
            found = minus_product(found, known, block(lower, b - k - 1))
        for b in range(a, end):
            known = transposed(block(stack, _meet(pattern, a, b)))
            found = minus_product(found, known, block(lower, b - k - 1))
        store(stack, pattern.slot[a], found)
    found = block(work.pivots, k)
    for a in range(first + 1, end):
        known = transposed(block(stack, pattern.slot[a]))
        found = minus_product(found, known, block(lower, a - k - 1))
    store(stack, pattern.slot[first], mirrored(found))


@inlined
def _eliminate(pattern: Pattern, k: int, count: int, work: Work, weights: Floats) -> Any:
    """Take a pair of forms through column k and its ancestors, and return their share."""
    total = zero_corner()
    for _ in range(count):
        first, end = pattern.start[k], pattern.start[k + 1]
        form = row_pair(weights, pattern.level[first])
        store(weights, pattern.level[first], zero_pair())
        total = total + form @ mirrored(block(work.pivots, k)) @ transposed(form)
        for b in range(first + 1, end):
            level, right = pattern.level[b], transposed(block(work.lower, b - k - 1))
            store(weights, level, minus_product(row_pair(weights, level), form, right))
        k = pattern.parent[k]
    return total


@inlined
def _add_rest(
    pattern: Pattern, first: int, end: int, stack: Floats, weights: Floats, total: Any
) -> Any:
    """Add F K⁻¹ Fᵀ over the rows of these blocks. Only the sum's symmetric part is right."""
    for a in range(first, end):
        crossed = zero_pair()
        for b in range(a + 1, end):
            known = block(stack, _meet(pattern, a, b))
            crossed = minus_product(crossed, row_pair(weights, pattern.level[b]), known)
        form = row_pair(weights, pattern.level[a])
        store(weights, pattern.level[a], zero_pair())
        crossed = minus_product(crossed + crossed, form, block(stack, _meet(pattern, a, a)))
        total = minus_product(total, crossed, transposed(form))
    return total
