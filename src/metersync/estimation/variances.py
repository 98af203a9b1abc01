"""The whole feeder's variances, from the inverse of the reduced feeder's system.

Every current, and the voltage of each node that the reduction leaves out, is a linear form f of the
unknowns at one or two buses. Its variance is fᵀ K⁻¹ f.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from metersync._base.arrays import Floats, Ints
from metersync.estimation.equations import DUAL, Equations
from metersync.estimation.measurements import Deviations, State
from metersync.estimation.sparse.entries import Entries
from metersync.estimation.sparse.system import System
from metersync.grid.model import Feeder
from metersync.grid.reduction import Reduction

_REAL_AND_IMAGINARY = (0, 1), (1, -1j)  # a phasor's two forms, each as Re(by × phasor)


class Variances:
    """There is a pair of forms for each conductor, node left out, and meter, which uses one."""

    def __init__(self, whole: Feeder, reduction: Reduction, equations: Equations) -> None:
        self._equations, self._kept = equations, reduction.kept[:-1]
        self._gone = np.setdiff1d(np.arange(len(whole.nodes)), self._kept)
        self._conductors = len(whole.conductors)
        per_v = [
            whole.conductors.admittance_s @ reduction.expansion,
            reduction.expansion[self._gone],
        ]
        self._per_v = sparse.vstack(per_v, "csr")[:, :-1].tocoo()
        self._phasor_forms = 2 * np.arange(self._per_v.shape[0])
        self._meter_forms = 2 * (len(self._phasor_forms) + np.arange(len(whole.loads)))
        self.is_current = np.arange(len(self._phasor_forms) + len(whole.loads)) < self._conductors
        terminals = whole.regulators.conductor
        self._tapped = np.unique(terminals[terminals >= 0])
        self._at_terminal = self._tapped[:, None] == terminals
        nodes, loads = len(whole.nodes), len(whole.loads)
        counts = [nodes] * 3 + [self._conductors] * 2 + [loads] * 3 + [len(equations.control)]
        self._edges = np.cumsum(counts)

    def constant_forms(self) -> list[Entries]:
        rows, slopes = self._phasor_forms, self._equations.linear_slopes
        return [
            entries
            for k, by in _REAL_AND_IMAGINARY
            for entries in slopes(self._per_v, rows + k, np.full(len(rows), by, complex))
        ]

    def varying_forms(self, state: State) -> list[Entries]:
        equations, rows = self._equations, 2 * self._tapped
        entries = equations.meter_slopes(state, self._meter_forms)[1]
        for k, by in _REAL_AND_IMAGINARY if len(rows) else ():
            each = np.full(len(rows), by, complex)
            entries += equations.tap_slopes(state, self._at_terminal, rows + k, each)
        return entries

    def places(self, system: System) -> Ints:
        """What to ask the system for, in the order that `deviations` takes it."""
        equations, (currents, voltages) = (
            self._equations,
            np.split(self._phasor_forms, [self._conductors]),
        )
        of_nodes = np.empty((3, len(self._kept) + len(self._gone)), int)
        for own, (i, j) in zip(of_nodes, [(0, 0), (1, 1), (1, 0)], strict=True):
            own[self._kept] = system.inverse_places(equations.node + i, equations.node + j)
            own[self._gone] = system.form_places(voltages + i, voltages + j)
        forms = np.r_[currents, currents + 1, self._meter_forms]
        duals = np.r_[equations.load, equations.probe] + DUAL
        unknowns = np.r_[equations.load, equations.load + 1, equations.control, duals]
        of_forms, of_unknowns = (
            system.form_places(forms, forms),
            system.inverse_places(unknowns, unknowns),
        )
        return np.concatenate([of_nodes.ravel(), of_forms, of_unknowns])

    def deviations(self, state: State, found: Floats) -> tuple[Deviations, Floats]:
        """For a whole `state`. Also K⁻¹ at the μ of each meter's voltage and of each sensor."""
        real, imaginary, crossed, real_a2, imaginary_a2, meter_v2, p, q, controls, duals = (
            np.hsplit(found, self._edges)
        )
        x, y = state.node_v.real[:, :-1], state.node_v.imag[:, :-1]
        x2, y2 = x * x, y * y
        along = (x2 * real + y2 * imaginary + 2 * x * y * crossed) / (x2 + y2 + 1e-300)
        variances = p, q, meter_v2, controls, along, real_a2 + imaginary_a2
        return Deviations(*(np.sqrt(np.maximum(each, 0)) for each in variances)), duals
