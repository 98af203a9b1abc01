"""The order in which unknowns are eliminated, and the fill that it causes."""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse

from metersync._base.arrays import Ints, unsigned
from metersync.grid.model import Feeder
from metersync.grid.reduction import bus_neighbours


def bus_ranks(feeder: Feeder) -> Ints:
    """Each bus's turn: fewest neighbours first, and the source last.

    A radial feeder goes from its leaves inwards, with no fill at all.
    """
    near, root = bus_neighbours(feeder), feeder.source.bus
    count, depth, reached = len(near), {root: 0}, [root]
    for k in reached:
        fresh = [other for other in near[k] if other not in depth]
        depth |= dict.fromkeys(fresh, depth[k] + 1)
        reached += fresh
    depth |= {k: count for k in range(count) if k not in depth}  # fed by another source
    queue = [(len(near[k]), -depth[k], k) for k in range(count) if k != root]
    heapq.heapify(queue)
    rank, turn = np.full(count, count), 0
    while queue:
        degree, _, k = heapq.heappop(queue)
        if rank[k] < count or degree != len(near[k]):
            continue
        rank[k], turn = turn, turn + 1
        for other in near[k]:
            near[other] |= near[k]
            near[other] -= {k, other}
            if other != root:
                heapq.heappush(queue, (len(near[other]), -depth[other], other))
    return rank


class Pattern(NamedTuple):
    """Where the blocks of a symmetric matrix's factor lie.

    They are listed column by column, each from its diagonal block down. A column's parent is the
    row of its next block, and all its rows are its ancestors in that elimination tree. The columns
    are in postorder. So only those on one path to the root are being worked on at any time, and
    they share a stack that stays in the processor's cache (Liu, SIAM Review 34, 1992).
    """

    column: Ints  # of each block of four unknowns
    parent: Ints  # of each column, or −1
    keys: Ints  # of each block: its column × the number of columns + its row, ascending
    start: Ints  # each column's first block
    # For each block:
    row: Ints
    level: Ints  # that row's distance from the root
    slot: Ints  # its place on the stack
    first_meet: Ints  # from where `meets` has it paired with itself and each block below it
    meets: Ints  # the slot at which the rows of two blocks meet

    @classmethod
    def filled(cls, size: int, rows: Ints, columns: Ints) -> Pattern:
        """For a matrix with blocks at these places and their mirrors, eliminated in order."""
        below = _filled(size, rows, columns)
        parent = [others[0] if others else -1 for others in below]
        heights = [len(others) + 1 for others in below]
        column, order = _postorder(parent), np.empty(size, int)
        order[column] = np.arange(size)
        level, bottom = [0] * size, [0] * size
        for k in reversed(range(size)):
            if (above := parent[k]) >= 0:
                level[k], bottom[k] = level[above] + 1, bottom[above] + heights[above]
        unknowns = np.array([each for k in order.tolist() for each in (k, *below[k])])
        counts, blocks = np.array(heights)[order], np.arange(len(unknowns))
        start, owner = np.r_[0, np.cumsum(counts)], np.repeat(np.arange(size), counts)
        row = column[unknowns]
        keys, slot = owner * size + row, np.array(bottom)[order[owner]] + blocks - start[owner]
        pairs = start[owner + 1] - blocks
        first_meet, a = np.cumsum(pairs) - pairs, np.repeat(blocks, pairs)
        b = a + np.arange(len(a)) - first_meet[a]
        meets = slot[np.searchsorted(keys, row[a] * size + row[b])]
        indices = start, row, np.array(level)[unknowns], slot, first_meet, meets
        return cls(column, np.r_[column, -1][parent][order], keys, *map(unsigned, indices))

    def block(self, rows: Ints, columns: Ints) -> Ints:
        """Which blocks lie here, on or below the diagonal."""
        return np.searchsorted(self.keys, columns * len(self.column) + rows)


def _filled(size: int, rows: Ints, columns: Ints) -> list[list[int]]:
    """Each column's rows below the diagonal, in the factor."""
    pairs = np.minimum(rows, columns), np.maximum(rows, columns)
    graph = sparse.csr_array((np.ones(len(rows)), pairs), (size, size))
    ends, indices = graph.indptr.tolist(), graph.indices.tolist()
    below = [set(indices[ends[k] : ends[k + 1]]) for k in range(size)]
    for k, others in enumerate(below):
        others.discard(k)
        if others:
            below[min(others)] |= others
    return [sorted(others) for others in below]


def _postorder(parent: list[int]) -> Ints:
    """Each one's turn, just after all its descendants. A parent comes later, or is −1."""
    count = len(parent)
    sizes, turn, free = [1] * (count + 1), [0] * count, [count] * (count + 1)
    for k, above in enumerate(parent):
        sizes[above] += sizes[k]
    for k in reversed(range(count)):
        turn[k] = free[k] = free[parent[k]] - 1
        free[parent[k]] -= sizes[k]
    return np.array(turn)
