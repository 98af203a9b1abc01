"""The feeder as a tree that hangs from its sources, and the loops that it has besides.

A junction is a set of nodes that some terminal holds together. Most buses are one junction, but an
open tie may end on nodes of its own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from metersync._base.arrays import Bools, Ints
from metersync.grid.elements import Passive
from metersync.grid.model import Feeder

_OPEN_S = 1e-9  # between two terminals; OpenDSS leaves 1e-12 siemens in an open conductor


class Link(NamedTuple):
    """An element that joins a junction to its parent."""

    part: Passive
    terminal: int  # the one at the parent


class Tree:
    """`order` lists the junctions with each parent before its children. A root's parent is -1."""

    def __init__(self, feeder: Feeder) -> None:
        self.junction = _junctions(feeder)  # (nodes,)
        count = self.junction.max() + 1
        self.load_junction: Ints = self.junction[feeder.loads.first_nodes]
        beside: list[dict[int, list[Link]]] = [defaultdict(list) for _ in range(count)]
        junction = self.junction.tolist()
        for part in feeder.passives:
            for terminal, here, there in _ends(part, junction):
                beside[here][there].append(Link(part, terminal))

        fed = np.flatnonzero(feeder.source.current_a[:-1].any(axis=1))
        self.order: list[int] = np.unique(self.junction[fed]).tolist()
        self.parent: Ints = np.full(count, -1)
        self.links: list[list[Link]] = [[] for _ in range(count)]
        depth, ties = dict.fromkeys(self.order, 0), []
        for here in self.order:
            for there, links in beside[here].items():
                if there not in depth:
                    self.parent[there], self.links[there] = here, links
                    depth[there] = depth[here] + 1
                    self.order.append(there)
                elif there != self.parent[here]:
                    ties.append((here, there))
        # Whether one element alone supplies the junction and all that lies beyond it.
        self.is_radial: Bools = np.array([len(links) == 1 for links in self.links])
        for one, other in ties:
            while one != other and (depth[one] or depth[other]):
                one, other = sorted((one, other), key=depth.__getitem__)
                self.is_radial[other], other = False, int(self.parent[other])

    def inherited(self, own: Ints) -> Ints:
        """(junctions,): the value at the nearest junction, itself or upstream, that has one ≥ 0."""
        found = own.copy()
        for here in self.order:
            if found[here] < 0 <= self.parent[here]:
                found[here] = found[self.parent[here]]
        return found

    def downstream_count(self, junctions: Ints) -> Ints:
        """(junctions,): how many of these are at or beyond each junction."""
        count = np.bincount(junctions, minlength=len(self.parent))
        for here in reversed(self.order):
            if self.parent[here] >= 0:
                count[self.parent[here]] += count[here]
        return count


_trees: WeakKeyDictionary[Feeder, Tree] = WeakKeyDictionary()


def tree_of(feeder: Feeder) -> Tree:
    """It is kept for as long as the feeder is, and must not be changed."""
    tree = _trees[feeder] = _trees.get(feeder) or Tree(feeder)
    return tree


def _ends(part: Passive, junction: list[int]) -> Iterator[tuple[int, int, int]]:
    """The terminal, its junction and the far one, each way through the element."""
    width, live = part.nodes.shape[1], [max(nodes) for nodes in part.nodes.tolist()]
    for terminal in range(1, len(live)):
        across_s = part.admittance_s[:width, terminal * width : (terminal + 1) * width]
        if min(live[0], live[terminal]) < 0 or max(map(abs, across_s.flat)) < _OPEN_S:
            continue
        near, far = junction[live[0]], junction[live[terminal]]
        if far not in (junction[node] for node in live[:terminal]):  # as a centre tap's halves
            yield from ((0, near, far), (terminal, far, near))


def _junctions(feeder: Feeder) -> Ints:
    pairs = [(0, 0)]
    terminals = [nodes for part in feeder.passives for nodes in _by_bus(feeder, part)]
    for nodes in terminals + [part.nodes.tolist() for part in feeder.consumers]:
        live = [node for node in nodes if node >= 0]
        pairs += [(live[0], node) for node in live[1:]]
    one, other = np.transpose(pairs)
    together = sparse.csr_array((np.ones(len(one)), (one, other)), (len(feeder.nodes),) * 2)
    return np.asarray(connected_components(together, directed=False)[1])


def _by_bus(feeder: Feeder, part: Passive) -> list[list[int]]:
    """The nodes of each terminal; as one for a transformer's windings on the same bus."""
    terminals: list[list[int]] = part.nodes.tolist()
    if len(terminals) == 3 and len(set(feeder.nodes.bus[part.nodes[1:].max(axis=1)])) == 1:
        return [terminals[0], terminals[1] + terminals[2]]
    return terminals
