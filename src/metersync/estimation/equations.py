"""The linear system of one Gauss-Newton step, in augmented form.

With δ the change of the unknowns, W the weights of their direct measurements z₀, and A the
derivatives of Kirchhoff's current law (variance R = 0) and of the other measurements z,

    [ W  Aᵀ ] [ δ ]   [ W (z₀ − x) ]
    [ A  −R ] [ μ ] = [  z − h(x)  ].

This gives the same step as the gain matrix HᵀWH does, but stays as sparse as the feeder, keeps
zero injections exact, and does not square the condition number. Each node, load, control and
sensor owns a block of two δ and two μ; a block's spare places hold ±1.
"""

from __future__ import annotations

import numpy as np

from metersync._base.arrays import Bools, Complexes, Floats, Ints, Sparse
from metersync.estimation.measurements import Measurements, State
from metersync.estimation.sparse.entries import RIGHT, Entries
from metersync.estimation.sparse.ordering import bus_ranks
from metersync.grid.model import Feeder, Ports
from metersync.grid.powerflow import terminal_ratios
from metersync.grid.probes import Probes

DUAL = 2  # a block's first μ
ABSENT_VARIANCE = 1e60  # gives a measurement no weight, and keeps the pattern fixed


def _complex(rows: Ints, columns: Ints, by: Complexes, *, conjugate: bool = False) -> list[Entries]:
    """The real entries of  z ↦ by z,  or of  z ↦ by z̄."""
    return [Entries(rows, columns, by, ((1, -1j), (-1j, -1)) if conjugate else ((1, 1j), (-1j, 1)))]


def _from_real(rows: Ints, columns: Ints | int, by: Complexes) -> list[Entries]:
    """The real entries of  x ↦ by x,  for real x."""
    return [Entries(rows, columns, by, ((1,), (-1j,)))]


def _to_real(rows: Ints, columns: Ints, by: Complexes) -> list[Entries]:
    """The real entries of  z ↦ Re(by z)."""
    return [Entries(rows, columns, by, ((1, 1j),))]


def _times(matrix: Sparse, rows: np.ndarray) -> np.ndarray:
    """`rows @ matrix.T`, for which SciPy would first build two more sparse matrices."""
    return np.asarray(matrix @ rows.T).T


def _ends(ports: Ports, ground: int) -> tuple[Ints, Ints, Floats]:
    """The port, node and sign of each port's ends, ground left out."""
    port, node = np.tile(np.arange(len(ports)), 2), np.r_[ports.plus, ports.minus]
    live = node != ground
    return port[live], node[live], np.repeat([1.0, -1.0], len(ports))[live]


class Equations:
    """Builds each step's system for one feeder and one set of sensors.

    `node`, `load`, `control` and `probe` give the place of each one's first unknown.
    """

    def __init__(self, feeder: Feeder, probes: Probes) -> None:
        self.feeder, self.probes = feeder, probes
        ground, loads = len(feeder.nodes), feeder.loads
        self._drawn = loads.draws.incidence(ground).T.tocsr().astype(complex)
        self._span_weights = loads.spans.weights(len(loads))
        self._draw_ends, self._span_ends = _ends(loads.draws, ground), _ends(loads.spans, ground)
        self._windings = feeder.regulators.admittance_s.tocoo()
        self._fed = np.flatnonzero(feeder.source_currents_a.any(axis=1))
        self._wired = np.flatnonzero(probes.conductor >= 0)
        self._sensed_s = feeder.conductors.admittance_s[probes.conductor[self._wired]].tocoo()
        self._place_blocks()

    def _place_blocks(self) -> None:
        """Loads first, then bus by bus. A control or a sensor waits for the buses that it touches.

        Any earlier, and its large derivatives would be squared before they could cancel.
        """
        feeder, probes, regulators = self.feeder, self.probes, self.feeder.regulators
        node_rank = bus_ranks(feeder)[feeder.nodes.bus]
        control_rank = np.zeros(len(feeder.control_names))
        control_rank[: feeder.first_tap] = node_rank.max()
        np.maximum.at(control_rank, feeder.first_tap + regulators.owner, node_rank[regulators.node])
        probe_rank = node_rank[probes.node]
        sensor, node = self._sensed_s.nonzero()
        np.maximum.at(probe_rank, self._wired[sensor], node_rank[node])
        ranks = [np.full(len(feeder.loads), -1), node_rank, control_rank, probe_rank]
        order = np.argsort(np.concatenate(ranks), kind="stable")
        places = np.split(4 * np.argsort(order), np.cumsum([len(rank) for rank in ranks[:-1]]))
        self.load, self.node, self.control, self.probe = places
        self.size = len(order)

    def constant_entries(self) -> list[Entries]:
        feeder, admittance = self.feeder, self.feeder.admittance_s.tocoo()
        fed, control = np.nonzero(feeder.source_currents_a)
        source_a = feeder.source_currents_a[fed, control]
        spare = np.r_[self.load + 3, (self.control[:, None] + [1, 2, 3]).ravel()]
        spare = np.r_[spare, (self.probe[:, None] + [0, 1, 3]).ravel()]
        return [
            *_complex(self.node[admittance.row] + DUAL, self.node[admittance.col], admittance.data),
            *_from_real(self.node[fed] + DUAL, self.control[control], -source_a),
            Entries(spare, spare, np.where(spare % 4 < DUAL, 1.0, -1.0)),
        ]

    def linearise(self, state: State, measured: Measurements, left_out: Floats) -> list[Entries]:
        """The entries that vary, with the right-hand side.

        A `state` with one row serves all the steps. `left_out` is as for `Estimator`.
        """
        return [
            *self._kirchhoff(state),
            *self._direct(self.load, state.load_kva.real, measured.p_kw, measured.p_sd_kw),
            *self._direct(self.load + 1, state.load_kva.imag, measured.q_kvar, measured.q_sd_kvar),
            *self._direct(self.control, state.controls, measured.controls, measured.controls_sd),
            *self._meters(state, measured, left_out),
            *self._sensors(state, measured),
        ]

    @property
    def primal(self) -> Ints:
        """The unknowns δ, as `advanced` takes them. Ground's are spare places, which stay zero."""
        ground = np.full(2, self.load[0] + 3)
        nodes, loads = ((at[:, None] + [0, 1]).ravel() for at in (self.node, self.load))
        return np.concatenate([nodes, ground, loads, self.control])

    def advanced(self, state: State, step: Floats) -> tuple[State, Floats]:
        """The state after the system's `primal` solution, and its largest change in per unit."""
        feeder, regulators, draws = self.feeder, self.feeder.regulators, self.feeder.loads.draws
        nodes, paired = len(self.node) + 1, 2 * (len(self.node) + 1 + len(self.load))
        pairs = step[:, :paired].view(complex)
        change_v, load_kva = (
            np.ascontiguousarray(pairs[:, :nodes]),
            state.load_kva + pairs[:, nodes:],
        )
        per_v = np.reciprocal(draws.across(state.node_v))
        swell = draws.across(change_v) * per_v
        port_a = (1000 * draws.weight * per_v * load_kva.take(draws.load, axis=1)).conj()
        controls = state.controls + step[:, paired:]
        before, after = (terminal_ratios(feeder, each.T).T for each in (state.controls, controls))
        winding_v = before * change_v[:, regulators.node] + after * state.node_v[:, regulators.node]
        winding_a = _times(regulators.admittance_s, winding_v)
        port_a -= state.port_a * swell.conj()
        moved = State(port_a, controls, state.node_v + change_v, load_kva, winding_a)
        return moved, np.abs(swell).max(axis=1)

    def _kirchhoff(self, state: State) -> list[Entries]:
        feeder, regulators, draws = self.feeder, self.feeder.regulators, self.feeder.loads.draws
        per_v = np.reciprocal(draws.across(state.node_v)).conj()
        per_kva: Complexes = np.multiply(1000 * draws.weight, per_v)
        excess_a = _times(feeder.admittance_s, state.node_v)
        excess_a += _times(self._drawn, per_kva * state.load_kva.take(draws.load, axis=1).conj())
        fed = self._fed
        level = state.controls[:, : feeder.first_tap] + np.eye(feeder.first_tap)[0]
        excess_a[:, fed] -= level @ feeder.source_currents_a[fed].T
        modelled_a = _times(regulators.admittance_s, state.node_v[:, regulators.node])
        moved_a = self._regulator_a(state) - modelled_a
        np.add.at(excess_a.T, regulators.node, moved_a.T)
        entries = _from_real(self.node + DUAL, RIGHT, -excess_a[:, :-1])

        port, node, sign = self._draw_ends
        law, sag_s = self.node[node] + DUAL, -state.port_a * per_v
        entries += _complex(
            law, self.load[draws.load[port]], sign * per_kva.take(port, axis=1), conjugate=True
        )
        for other, other_sign in ((draws.plus[port], 1), (draws.minus[port], -1)):
            live = other != len(feeder.nodes)
            by = other_sign * sign[live] * sag_s.take(port[live], axis=1)
            entries += _complex(law[live], self.node[other[live]], by, conjugate=True)
        terminal_law = self.node[regulators.node] + DUAL
        terminal, node, moved_s, per_tap_a = self._terminal_slopes(state)
        entries += _complex(terminal_law[terminal], self.node[node], moved_s)
        return entries + _from_real(terminal_law, self._terminal_taps, per_tap_a)

    def _regulator_a(self, state: State) -> Complexes:
        """The current into each regulator terminal that the voltages and the taps imply."""
        regulators, ratio = self.feeder.regulators, terminal_ratios(self.feeder, state.controls.T).T
        winding_a: Complexes = _times(
            regulators.admittance_s, ratio * state.node_v[:, regulators.node]
        )
        return ratio * winding_a

    @property
    def _terminal_taps(self) -> Ints:
        return self.control[self.feeder.first_tap + self.feeder.regulators.owner]

    def _terminal_slopes(self, state: State) -> tuple[Ints, Ints, Complexes, Complexes]:
        """What moved taps add to the admittance from a node to a terminal; current per ratio."""
        regulators, windings = self.feeder.regulators, self._windings
        ratio = terminal_ratios(self.feeder, state.controls.T).T
        moved_s = (ratio[:, windings.row] * ratio[:, windings.col] - 1) * windings.data
        tapped_v = regulators.tapped * state.node_v[:, regulators.node]
        per_tap_a = regulators.tapped * state.winding_a + ratio * _times(
            regulators.admittance_s, tapped_v
        )
        return windings.row, regulators.node[windings.col], moved_s, per_tap_a

    @staticmethod
    def _direct(at: Ints, now: Floats, read: Floats, sd: Floats) -> list[Entries]:
        weight = 1 / sd**2
        return [Entries(at, at, weight), Entries(at, RIGHT, weight * (read - now))]

    def meter_slopes(self, state: State, rows: Ints) -> tuple[Floats, list[Entries]]:
        """Each meter's voltage, and its derivatives as entries in these rows."""
        spans, (span, node, sign) = self.feeder.loads.spans, self._span_ends
        span_v = spans.across(state.node_v)
        size_v = np.abs(span_v)
        by = (span_v.conj() * (1 / size_v)).take(span, axis=1) * (sign * spans.weight[span])
        return _times(self._span_weights, size_v), _to_real(
            rows[spans.load[span]], self.node[node], by
        )

    def _meters(self, state: State, measured: Measurements, left_out: Floats) -> list[Entries]:
        meter_v, slopes = self.meter_slopes(state, self.load + DUAL)
        per_kw, per_kvar = left_out
        slopes += [Entries(self.load + DUAL, self.load + k, -left_out[[k]]) for k in (0, 1)]
        own_v = per_kw * state.load_kva.real + per_kvar * state.load_kva.imag
        gap_v = measured.voltage_v + own_v - meter_v
        return slopes + self._indirect(self.load + DUAL, gap_v, measured.voltage_sd_v)

    def _sensors(self, state: State, measured: Measurements) -> list[Entries]:
        feeder, probes, rows = self.feeder, self.probes, self.probe + DUAL
        if not len(probes):
            return []
        wired, modelled = self._wired, self._sensed_s
        current_a = np.zeros((len(state.node_v), len(probes)), complex)
        current_a[:, wired] = _times(modelled, state.node_v)
        on_tap, terminal = np.nonzero(probes.conductor[wired, None] == feeder.regulators.conductor)
        ratio = terminal_ratios(feeder, state.controls.T).T
        current_a[:, wired[on_tap]] = (ratio * state.winding_a)[:, terminal]
        value, by_v, by_i = probes.respond(state.node_v[:, probes.node], current_a)
        gap = probes.difference(measured.sensed, value)
        # Until the taps settle, a regulator's voltages imply another current than the state's.
        lag_a = self._regulator_a(state) - ratio * state.winding_a
        gap[:, wired[on_tap]] -= (by_i[:, wired[on_tap]] * lag_a[:, terminal]).real
        entries = _to_real(rows, self.node[probes.node], by_v)
        at_terminal = probes.conductor[wired, None] == feeder.regulators.conductor
        entries += self.linear_slopes(modelled, rows[wired], by_i[:, wired])
        entries += self.tap_slopes(state, at_terminal, rows[wired], by_i[:, wired])
        return entries + self._indirect(rows, gap, measured.sensed_sd)

    def linear_slopes(self, per_v: Sparse, rows: Ints, by: Complexes) -> list[Entries]:
        """The derivatives of Re(by × per_v v), as entries in these rows. `per_v` is in COO form."""
        return _to_real(rows[per_v.row], self.node[per_v.col], by[..., per_v.row] * per_v.data)

    def tap_slopes(
        self, state: State, at_terminal: Bools, rows: Ints, by: Complexes
    ) -> list[Entries]:
        """What moved taps add to that. `at_terminal` (currents, terminals) pairs the two."""
        terminal, node, moved_s, per_tap_a = self._terminal_slopes(state)
        own, pair = np.nonzero(at_terminal[:, terminal])
        entries = _to_real(rows[own], self.node[node[pair]], by[..., own] * moved_s[:, pair])
        own, at = np.nonzero(at_terminal)
        per_tap = (by[..., own] * per_tap_a[:, at]).real
        return [*entries, Entries(rows[own], self._terminal_taps[at], per_tap)]

    @staticmethod
    def _indirect(rows: Ints, gap: Floats, sd: Floats) -> list[Entries]:
        absent = np.isnan(gap) | ~np.isfinite(sd)
        return [
            Entries(rows, rows, np.where(absent, -ABSENT_VARIANCE, -(sd**2))),
            Entries(rows, RIGHT, np.where(absent, 0, gap)),
        ]
