"""Single Gauss-Newton iterations, with or without the variances and the residuals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from metersync._base.arrays import Floats
from metersync.estimation.equations import DUAL, Equations
from metersync.estimation.measurements import Deviations, Fit, Measurements, State
from metersync.estimation.sparse.system import System
from metersync.estimation.variances import Variances
from metersync.grid.model import Feeder
from metersync.grid.powerflow import PowerFlow
from metersync.grid.probes import Probes, Quantity
from metersync.grid.reduction import reduced

_CRITICAL = 1e-6  # a residual with less of its measurement's variance says nothing


class Newton:
    """Iterations on a reduced feeder, for a batch of steps. Variances are of the `whole` one."""

    def __init__(self, whole: Feeder, probes: Probes) -> None:
        reduction = reduced(whole, probes)
        self.feeder = feeder = reduction.feeder
        self.reduction, self._probes = reduction, reduction.probes
        self._equations = Equations(feeder, reduction.probes)
        self.size = self._equations.size
        no_load_v, loads, regulators = (
            PowerFlow(feeder).no_load_v[None],
            feeder.loads,
            feeder.regulators,
        )
        self.no_load = State(
            port_a=np.zeros((1, len(loads.draws)), complex),
            controls=np.zeros((1, len(feeder.control_names))),
            node_v=no_load_v,
            load_kva=np.zeros((1, len(loads)), complex),
            winding_a=no_load_v[:, regulators.node] @ regulators.admittance_s.T,
        )
        self._variances = Variances(whole, reduction, self._equations)
        self._system = self._new_system()
        self._wanted = self._variances.places(self._system)
        self._primal = self._system.solution_places(self._equations.primal)
        duals = np.r_[self._equations.load, self._equations.probe] + DUAL
        self._with_duals = np.r_[self._primal, self._system.solution_places(duals)]

    def _new_system(self) -> System:
        feeder, equations, variances = self.feeder, self._equations, self._variances
        sizes = [len(feeder.loads)] * 6 + [len(self._probes)] * 2 + [len(feeder.control_names)] * 2
        varying = equations.linearise(
            self.no_load, Measurements(*(np.ones((1, n)) for n in sizes)), np.zeros((2, sizes[0]))
        )
        bus_ends, group = np.zeros(len(feeder.nodes.bus_names), int), np.arange(self.size)
        np.maximum.at(bus_ends, feeder.nodes.bus, equations.node // 4)
        group[equations.node // 4] = bus_ends[feeder.nodes.bus]
        forms = variances.constant_forms() + variances.varying_forms(self.no_load)
        return System(equations.constant_entries() + varying, forms, variances.is_current, group)

    def advance(
        self, measured: Measurements, state: State, left_out: Floats
    ) -> tuple[State, Floats]:
        """The next state, and each step's largest change in per unit. `state` may have one row."""
        entries = self._equations.linearise(state, self._usable(measured, state), left_out)
        return self._equations.advanced(state, self._system.solve(entries, self._primal))

    def conclude(
        self, measured: Measurements, state: State, left_out: Floats
    ) -> tuple[State, Deviations, Fit]:
        """The same, with all that an estimate holds. The caller judges its convergence."""
        measured = self._usable(measured, state)
        entries = self._equations.linearise(state, measured, left_out)
        forms = self._variances.varying_forms(state)
        solution, found = self._system.solve_and_invert(
            entries, self._with_duals, forms, self._wanted
        )
        step, duals = np.hsplit(solution, [len(self._primal)])
        state, change_pu = self._equations.advanced(state, step)
        state = replace(state, node_v=self.reduction.expanded(state.node_v))
        deviations, of_duals = self._variances.deviations(state, found)
        scaled, left = self._residuals(measured, state, deviations, duals, of_duals)
        controls = (measured.controls - state.controls) / measured.controls_sd
        fit = Fit(
            converged=np.zeros(len(change_pu), bool),
            iterations=np.ones(len(change_pu), int),
            change_pu=change_pu,
            chi_square=np.nansum(scaled**2, axis=1) + (controls**2).sum(axis=1),
            freedom=(~np.isnan(scaled[:, 2 * len(self.feeder.loads) :])).sum(axis=1),
            normalized=np.where(left > _CRITICAL, scaled / np.sqrt(left), 0),
            redundancy=np.where(left > _CRITICAL, left, 0),
        )
        return state, deviations, fit

    def _usable(self, measured: Measurements, state: State) -> Measurements:
        """Without the currents' magnitudes and angles while no current gives them a direction."""
        if not len(self._probes):
            return measured
        blind = np.outer(~state.port_a.any(axis=1), self._probes.quantity >= Quantity.CURRENT_A)
        return replace(measured, sensed=np.where(blind, np.nan, measured.sensed))

    def _residuals(
        self,
        measured: Measurements,
        state: State,
        deviations: Deviations,
        duals: Floats,
        of_duals: Floats,
    ) -> tuple[Floats, Floats]:
        """Each residual over its measurement's sd, and the share of that variance that it keeps."""
        sd = np.hstack([measured.voltage_sd_v, measured.sensed_sd])
        sd[np.isnan(np.hstack([measured.voltage_v, measured.sensed])) | np.isinf(sd)] = np.nan
        scaled = [
            (measured.p_kw - state.load_kva.real) / measured.p_sd_kw,
            (measured.q_kvar - state.load_kva.imag) / measured.q_sd_kvar,
            -duals * sd,
        ]
        left = [
            1 - (deviations.p_kw / measured.p_sd_kw) ** 2,
            1 - (deviations.q_kvar / measured.q_sd_kvar) ** 2,
            -of_duals * sd**2,
        ]
        return np.hstack(scaled), np.hstack(left)
