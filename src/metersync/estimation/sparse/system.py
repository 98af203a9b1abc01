"""Solves a batch of sparse symmetric systems that share one pattern."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np

from metersync._base.arrays import Bools, Floats, Ints, aligned
from metersync.estimation.sparse import kernels
from metersync.estimation.sparse.blocks import STEPS
from metersync.estimation.sparse.entries import RIGHT, Entries, RealEntries, varying_parts
from metersync.estimation.sparse.forms import Forms, leading_blocks
from metersync.estimation.sparse.ordering import Pattern


class _Values:
    """What varies in a list of entries, a few steps at a time, as `RealEntries` refers to it."""

    def __init__(self, entries: list[Entries]) -> None:
        parts = [part for part in varying_parts(entries) if part.size]
        ends = list(accumulate((part.shape[1] for part in parts), initial=0))
        self._lanes = aligned((ends[-1], STEPS))
        lanes = (self._lanes[first:end] for first, end in pairwise(ends))
        self._parts = list(zip(parts, lanes, strict=True))

    def at(self, steps: slice) -> Floats:
        for part, lanes in self._parts:
            if len(part[steps]):  # or its one row is there already
                kernels.into_lanes(part[steps], lanes)
        return self._lanes


class System:
    """K x = b, for K and b with entries where `matrix` has them. b is its column `RIGHT`,
    and has no constants.

    `forms` holds sparse vectors f as rows, in pairs. `Forms.of` explains `cancels` and `group`.
    """

    def __init__(
        self, matrix: list[Entries], forms: list[Entries], cancels: Bools, group: Ints
    ) -> None:
        both, of_forms = RealEntries.of(matrix), RealEntries.of(forms)
        own, right = both.at(both.column != RIGHT), both.at(both.column == RIGHT)
        leading = leading_blocks(of_forms, len(cancels))
        self._pattern = pattern = Pattern.filled(
            len(group),
            np.r_[own.row // 4, leading[of_forms.row // 2]],
            np.r_[own.column // 4, of_forms.column // 4],
        )
        high, low = np.maximum(own.row, own.column), np.minimum(own.row, own.column)
        column = pattern.column[low // 4]
        block, within = pattern.block(pattern.column[high // 4], column), 4 * (high % 4) + low % 4
        places = self.solution_places(right.row)
        self._matrix = kernels.Matrix(
            constant=own.constants(16 * block + within, 16 * len(pattern.slot)),
            varying=own.terms(column, len(group), 16 * pattern.slot[block] + within),
            right=right.terms(places // 4, len(group), places),
        )
        self._forms, self._pair_number = Forms.of(of_forms, pattern, leading, cancels, group)
        self._size = 4 * len(group)
        self._spare: list[kernels.Work] = []  # fresh memory costs as much as factoring into it

    def solution_places(self, unknowns: Ints) -> Ints:
        """How to ask `solve` for these entries of x."""
        block, within = np.divmod(unknowns, 4)
        return np.asarray(4 * self._pattern.column[block] + within)

    def inverse_places(self, rows: Ints, columns: Ints) -> Ints:
        """How to ask `solve_and_invert` for those entries of K⁻¹ that its kernel finds."""
        first = self.solution_places(rows - rows % 4)
        return np.asarray(first + np.minimum(rows % 4 + columns % 4, 3))

    def form_places(self, first: Ints, second: Ints) -> Ints:
        """Likewise for fᵀ K⁻¹ g, with both in one pair."""
        return self._size + 4 * self._pair_number[first // 2] + 2 * (first % 2) + second % 2

    def solve(self, matrix: list[Entries], unknowns: Ints) -> Floats:
        """(steps, places of unknowns)."""
        solution = np.empty((_step_count(matrix), len(unknowns)))
        for steps, work in self._factorised(matrix, keeps_pivots=False):
            kernels.substitute(self._pattern, work)
            kernels.from_lanes(work.x, unknowns, solution[steps])
        return solution

    def solve_and_invert(
        self, matrix: list[Entries], unknowns: Ints, forms: list[Entries], wanted: Ints
    ) -> tuple[Floats, Floats]:
        """The same, and (steps, wanted places)."""
        pattern, values = self._pattern, _Values(forms)
        solution, found = (np.empty((_step_count(matrix), len(x))) for x in (unknowns, wanted))
        weights = aligned((int(pattern.level.max()) + 1, 2, 4, STEPS))
        weights.fill(0)
        lanes = aligned((self._size + 4 * len(self._pair_number), STEPS))
        outputs = lanes[: self._size], lanes[self._size :]
        for steps, work in self._factorised(matrix, keeps_pivots=True):
            kernels.substitute_and_invert(
                pattern, self._forms, values.at(steps), work, weights, *outputs
            )
            kernels.from_lanes(work.x, unknowns, solution[steps])
            kernels.from_lanes(lanes, wanted, found[steps])
        return solution, found

    def _factorised(
        self, matrix: list[Entries], *, keeps_pivots: bool
    ) -> Iterator[tuple[slice, kernels.Work]]:
        """A few steps at a time."""
        pattern, values = self._pattern, _Values(matrix)
        try:
            whole = self._spare.pop()
        except IndexError:
            whole = self._new_work()
        work = whole if keeps_pivots else whole._replace(pivots=whole.pivots[:1])
        for first in range(0, _step_count(matrix), STEPS):
            steps = slice(first, first + STEPS)
            kernels.factorise(pattern, self._matrix, values.at(steps), work)
            yield steps, work
        self._spare.append(whole)

    def _new_work(self) -> kernels.Work:
        slot, columns = self._pattern.slot, len(self._pattern.column)
        counts = int(slot.max()) + 1, len(slot) - columns, columns
        stack, lower, pivots = (aligned((count, 4, 4, STEPS)) for count in counts)
        return kernels.Work(stack, lower, pivots, aligned((self._size, STEPS)))


def _step_count(entries: list[Entries]) -> int:
    return max(len(own.values) for own in entries if own.varies)
