"""Each clock's likelihood and posterior, on one lattice of offsets for all.

posterior(offset) ∝ exp(−cost(offset) / T) × prior(offset)
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from metersync._base.arrays import Floats, Ints
from metersync._base.compiled import compiled, inlined
from metersync._base.parallel import in_threads, shares
from metersync.diagnosis.clocks.scan import OffsetLikelihood

_TEMPERATURE = 1.3  # T, empirical: the reference is an estimate, so likelihoods are too sharp
_MOST_COST = 60.0  # in nats: a smaller likelihood is lost in single precision


def on_lattice(stretches: Sequence[OffsetLikelihood], less_s: Floats, lattice_s: Floats) -> Floats:
    """(stretches, lattice), each with a peak of 1, and with its offsets `less_s`."""
    sizes = [len(each.cost) for each in stretches]
    offsets_s = np.concatenate([each.offsets_s for each in stretches]) - less_s.repeat(sizes)
    cost = np.concatenate([each.cost for each in stretches])
    # Its root is straight where the cost is a parabola, so it interpolates well.
    roots = np.sqrt(cost - np.repeat([each.least_cost for each in stretches], sizes))
    starts, out = np.cumsum([0, *sizes]), np.empty((len(sizes), len(lattice_s)), np.float32)
    in_threads(
        lambda own: _log_likelihoods(offsets_s, roots, starts[own.start :], lattice_s, out[own]),
        shares(*out.shape),
    )
    return np.exp(out, out=out)


def summarised(
    likelihoods: Floats, prior: Floats, lattice_s: Floats, levels: Sequence[float]
) -> tuple[Floats, Floats]:
    """Each posterior's mean; and its quantiles (levels, stretches), at ascending levels."""
    found, prior = np.empty((len(likelihoods), 1 + len(levels))), prior.astype(float)
    in_threads(
        lambda own: _summaries(likelihoods[own], prior, lattice_s, np.array(levels), found[own]),
        shares(*likelihoods.shape),
    )
    return found[:, 0], found[:, 1:].T


@compiled
def _log_likelihoods(
    offsets_s: Floats, roots: Floats, starts: Ints, lattice_s: Floats, out: Floats
) -> None:
    """The lattice is evenly spaced."""
    cost, per_s = np.empty(len(lattice_s)), 1 / (lattice_s[1] - lattice_s[0])
    for row in range(len(out)):
        first, last = 0, starts[row + 1] - 1
        for at in range(starts[row], last + 2):  # level beyond both ends
            before, after = max(at - 1, starts[row]), min(at, last)
            end = (
                int(np.ceil((offsets_s[after] - lattice_s[0]) * per_s)) if at <= last else len(cost)
            )
            end, span_s = min(max(end, first), len(cost)), offsets_s[after] - offsets_s[before]
            slope = (roots[after] - roots[before]) / span_s if span_s else 0.0
            root, from_s = roots[before], offsets_s[before]
            for k in range(np.uint64(first), np.uint64(end)):
                cost[k] = (root + slope * (lattice_s[k] - from_s)) ** 2
            first = end
        least = _least(cost)
        for k in range(len(cost)):
            out[row, k] = max((least - cost[k]) * (1 / _TEMPERATURE), -_MOST_COST)


@inlined
def _least(cost: Floats) -> float:
    """Numbers that are not negative are ordered as their bits are, which vectorises."""
    bits = cost.view(np.int64)
    least = bits[0]
    for k in range(len(bits)):
        least = min(least, bits[k])
    return float(np.int64(least).view(np.float64))


@compiled
def _summaries(
    likelihoods: Floats, prior: Floats, lattice_s: Floats, levels: Floats, out: Floats
) -> None:
    for row in range(len(out)):
        total = moment_s = 0.0
        for k in range(len(prior)):
            total += likelihoods[row, k] * prior[k]
            moment_s += likelihoods[row, k] * prior[k] * lattice_s[k]
        out[row, 0], at, below = moment_s / total, 0, likelihoods[row, 0] * prior[0]
        for j in range(len(levels)):
            while below < levels[j] * total and at < len(prior) - 1:
                at += 1
                below += likelihoods[row, at] * prior[at]
            out[row, 1 + j] = lattice_s[at]
