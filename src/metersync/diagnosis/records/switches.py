"""Which switches are not as the model has them, and since when.

A configuration is the model with one open switch closed, and perhaps one opened in the loop that
this makes. Each explains every sample's voltages and flows through its own linearised feeder, at
the cost

    ½ Σ w r² + ½ sᵀ Λ⁻¹ s,

for residuals r and common signals s as in `departures.py`. The cheapest path through configurations
and time, with a price for every switching, gives the states. That uses fluctuations, which no
meter's gain can mislead. The moment is then refined by the step that it makes in the voltages
themselves.

A configuration that hardly alters what the meters read is not tried. Wrong impedances leave more
than it would explain, and some of that would look like it by chance.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit

from metersync._base.arrays import Floats, Ints
from metersync._base.errors import ConvergenceError
from metersync._base.statistics import mean, robust_sd
from metersync.data.observations import Observations
from metersync.diagnosis.records.departures import CommonFit
from metersync.diagnosis.records.series import FEWEST_SAMPLES, SynchronizedSeries, fluctuations
from metersync.diagnosis.voltage.network import FLOWS, linearised, signal_slopes
from metersync.grid.assemble import stamped
from metersync.grid.edits import Switching, edited
from metersync.grid.model import Feeder
from metersync.grid.powerflow import Flow, PowerFlow
from metersync.grid.probes import Probes
from metersync.grid.tree import Tree, tree_of

# Odds of about 300,000 to one at a sample, doubled since errors are correlated. For that reason,
# a lead over another configuration counts half.
_SWITCHING_NATS = 25.0
# At each sample, summed over the meters. On a feeder whose impedances were 30% off, configurations
# with up to a third of this passed for the truth.
_VISIBLE_NATS = 2.0
_TRIAL_SAMPLES = 8  # pairs of neighbouring ones, which show a configuration's size to a quarter
# The readings must show this share of a configuration's difference from the model, and not just a
# half. Wrong impedances alone can make a loop look half closed.
_SHOWN_SHARE = 0.7
_CLIP = 4.0  # in sds
_REFINED_SAMPLES = 12  # either side of a switching: more than the fluctuations blur it by
_MOST_CONFIGURATIONS = 256  # each may cost a factorisation of the feeder

Configuration = tuple[Switching, ...]


@dataclass(frozen=True)
class SwitchState:
    """How the switches differ from the model, from one sample on."""

    first_sample: int
    edits: Configuration
    probability: float


def configurations(feeder: Feeder) -> list[Configuration]:
    """Each open switch closed, alone and with each switch of the same phases in its loop opened.

    Switches with no load between them cannot be told apart, and count as one.
    """
    tree, number = tree_of(feeder), feeder.nodes.number
    beyond = tree.downstream_count(tree.load_junction)
    loops: list[Configuration] = []
    transfers: dict[tuple[str, bool, int], Configuration] = {}
    for tie in feeder.open_switches:
        closing = Switching(tie.name, True)
        one, other = (
            set(_to_source(tree, junction)) for junction in tree.junction[tie.nodes[:, 0]].tolist()
        )
        loops.append((closing,))
        for junction in sorted(one ^ other):
            part = tree.links[junction][0].part
            is_switch = part.name.startswith("line.") and not part.properties
            if (
                is_switch
                and tree.is_radial[junction]
                and set(number[part.nodes[0]]) <= set(number[tie.nodes[0]])
            ):
                moved = tie.name, junction in one, int(beyond[junction])
                transfers.setdefault(moved, (closing, Switching(part.name, False)))
    return [*transfers.values(), *loops][:_MOST_CONFIGURATIONS]


def switch_states(observations: Observations, series: SynchronizedSeries) -> list[SwitchState]:
    """In order of time; the first is from sample 0."""
    feeder, probes = observations.feeder, observations.probes
    if len(series.epoch_s) < FEWEST_SAMPLES or not feeder.open_switches:
        return [SwitchState(0, (), 1.0)]
    modelled = _Residuals(feeder, probes, series)
    residuals: dict[Configuration, _Residuals] = {(): modelled}
    trial = _Trial(feeder, probes, series, modelled)
    for edits in configurations(feeder):
        # It may not carry the load, or may leave some of it unfed.
        with suppress(ConvergenceError, RuntimeError, np.linalg.LinAlgError):
            if trial.nats(edits) > _VISIBLE_NATS:
                residuals[edits] = _Residuals(edited(feeder, edits), probes, series)
    costs = np.array([each.cost(modelled) for each in residuals.values()])
    path, ordered = _cheapest_path(costs), list(residuals)
    cuts = [0, *(np.flatnonzero(np.diff(path)) + 1).tolist(), len(path)]
    states: list[SwitchState] = []
    for at, (first, after) in enumerate(pairwise(cuts)):
        own, total = path[first], costs[:, first:after].sum(axis=1)
        lead = float(np.delete(total, own).min(initial=np.inf) - total[own])
        if at:
            reach = slice(
                max(first - _REFINED_SAMPLES, states[-1].first_sample + 1),
                min(first + _REFINED_SAMPLES, after),
            )
            first = _moment(
                residuals[ordered[path[first - 1]]],
                residuals[ordered[own]],
                slice(cuts[at - 1], after),
                reach,
            )
        states.append(SwitchState(first, ordered[own], float(expit(lead / 2))))
    return states


class _Residuals:
    """What one configuration leaves unexplained."""

    def __init__(self, feeder: Feeder, probes: Probes, series: SynchronizedSeries) -> None:
        usual_kva, meters = mean(series.kw) + 1j * mean(series.kvar), slice(series.meter_count)
        linear = linearised(feeder, usual_kva, probes)
        kw, kvar = (
            series.kw - linear.load_kva.real[:, None],
            series.kvar - linear.load_kva.imag[:, None],
        )
        usual_v, slopes = linear.meter_v[meters, None], linear.probe_slopes
        self.levels: Floats = (
            series.voltage_v - linear.meter_change_v(kw.T, kvar.T).T[meters]
        ) / usual_v - 1
        self.voltages = fluctuations(self.levels)
        self.common = CommonFit(self.voltages, signal_slopes(linear)[0][meters] / usual_v)
        flows = np.isin(probes.quantity, FLOWS)
        self.flows = fluctuations(series.sensed - slopes.per_kw @ kw - slopes.per_kvar @ kvar)[
            flows
        ]

    def cost(self, modelled: _Residuals) -> Floats:
        """(samples,): against the `modelled` configuration, and with its weights."""
        self.common.weights, self.common.variances = (
            modelled.common.weights,
            modelled.common.variances,
        )
        flow_sd = robust_sd(modelled.flows)[:, None] + 1e-9
        own, theirs = (each._nats(each.voltages, each.flows / flow_sd) for each in (self, modelled))
        apart = self._nats(
            self.voltages - modelled.voltages, (self.flows - modelled.flows) / flow_sd
        )
        return np.asarray(own - theirs + (2 * _SHOWN_SHARE - 1) * apart)

    def in_sds(self, values: Floats) -> tuple[Floats, Floats]:
        """What the common signals leave of these voltages, and the signals, each over its sd."""
        common = self.common
        signals = common.signals(values)
        left = (values - common.loadings @ signals) * np.sqrt(common.weights)[:, None]
        return left, signals / np.sqrt(common.variances)[:, None]

    def _nats(self, voltages: Floats, flows_in_sds: Floats) -> Floats:
        return _clipped_squares(np.vstack([*self.in_sds(voltages), flows_in_sds])) / 2


class _Trial:
    """Measures how much a configuration would alter the readings, at a few samples."""

    def __init__(
        self, feeder: Feeder, probes: Probes, series: SynchronizedSeries, modelled: _Residuals
    ) -> None:
        first = np.linspace(0, len(series.epoch_s) - 2, _TRIAL_SAMPLES).astype(int)
        load_kva = (series.kw + 1j * series.kvar)[:, np.r_[first, first + 1]].T
        self._solver = PowerFlow(feeder)
        self._flow = self._solver.solve(load_kva, tolerance_pu=1e-5, strict=False)
        self._parts = {part.name: part for part in (*feeder.passives, *feeder.open_switches)}
        self._probes, self._meters, self._common = probes, series.meter_count, modelled.common
        self._flow_sd = robust_sd(modelled.flows) + 1e-9
        self._as_modelled = self._changes(self._flow)

    def nats(self, edits: Configuration) -> float:
        """At a usual sample."""
        parts = ((self._parts[edit.element], 1 if edit.closed else -1) for edit in edits)
        stamps = [(part.nodes, sign * part.admittance_s) for part, sign in parts]
        switched = self._solver.compensated(
            self._flow, stamped(stamps, len(self._flow.feeder.nodes))
        )
        pairs = zip(self._changes(switched), self._as_modelled, strict=True)
        voltages, flows = (own - modelled for own, modelled in pairs)
        loadings, root = self._common.loadings, np.sqrt(self._common.weights)[:, None]
        information = (loadings * root**2).T @ loadings + np.diag(1 / self._common.variances)
        voltages -= loadings @ np.linalg.solve(information, (loadings * root**2).T @ voltages)
        in_sds = np.vstack([voltages * root, flows / self._flow_sd[:, None]])
        return float(_clipped_squares(in_sds).mean() / 2)

    def _changes(self, flow: Flow) -> tuple[Floats, Floats]:
        """Of the relative voltages and of the flows over each pair, sized like one fluctuation."""
        sensed = flow.sensed(self._probes)
        is_flow = np.isin(self._probes.quantity, FLOWS)
        solved = flow.converged.reshape(2, -1).all(axis=0)
        voltages, flows = (
            (x[_TRIAL_SAMPLES:] - x[:_TRIAL_SAMPLES]).T * solved / np.sqrt(2)
            for x in (np.log(flow.meter_v[:, : self._meters] + 1e-9), sensed[:, is_flow])
        )
        return voltages, flows


def _clipped_squares(in_sds: Floats) -> Floats:
    return np.asarray(np.nansum(np.minimum(in_sds**2, _CLIP**2), axis=0))


def _cheapest_path(costs: Floats) -> Ints:
    """Viterbi, over (configurations, samples). Not to start as modelled counts as a switching."""
    count, samples = costs.shape
    total, before = _SWITCHING_NATS * (np.arange(count) > 0), np.empty((samples, count), int)
    for k in range(samples):
        switches = total.min() + _SWITCHING_NATS < total
        before[k] = np.where(switches, total.argmin(), np.arange(count))
        total = np.minimum(total, total.min() + _SWITCHING_NATS) + costs[:, k]
    path = np.full(samples, total.argmin())
    for k in range(samples - 1, 0, -1):
        path[k - 1] = before[k, path[k]]
    return path


def _moment(before: _Residuals, after: _Residuals, both: slice, reach: slice) -> int:
    """The first sample of `after`, within `reach`, by what it leaves of the voltages."""

    def left(each: _Residuals, own: slice) -> Floats:
        level = mean(each.levels[:, own])[:, None]
        return _clipped_squares(each.in_sds(each.levels - level)[0][:, reach])

    middle = (reach.start + reach.stop) // 2
    early, late = left(before, slice(both.start, middle)), left(after, slice(middle, both.stop))
    return int(reach.start + np.r_[0, np.cumsum(early - late)[:-1]].argmin())


def _to_source(tree: Tree, junction: int) -> Iterator[int]:
    while tree.parent[junction] >= 0:
        yield junction
        junction = int(tree.parent[junction])
