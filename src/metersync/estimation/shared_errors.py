"""What errors that many measurements share do to the estimate: a consider analysis.

The estimator takes errors as independent, so it averages a shared one away. If the measurements z
also hold  Σ uₖ dₖ,  with known patterns dₖ and uₖ ~ N(0, 1), the estimate's variance gains

    Σ (x̂(z + dₖ) − x̂(z))².

Reference: Tapley, Schutz and Born, "Statistical Orbit Determination", 2004, chapter 6.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from metersync._base.arrays import Floats
from metersync._base.statistics import mean
from metersync.estimation.estimator import Estimator
from metersync.estimation.measurements import Estimate, Measurements
from metersync.grid.model import Loads
from metersync.grid.powerflow import conductor_currents

_SAMPLE_STEPS = 4  # the response is nearly linear, and so changes little from step to step


@dataclass(frozen=True)
class SharedError:
    """One pattern d, as a row of `Measurements`."""

    power_sds: Floats | float = 0.0  # of each load's P and Q, in their own sds
    voltage_v: Floats | float = 0.0
    sensed_share: Floats | float = 0.0  # of each sensor's value
    controls: Floats | float = 0.0

    def added_to(self, measured: Measurements) -> Measurements:
        return replace(
            measured,
            p_kw=measured.p_kw + self.power_sds * measured.p_sd_kw,
            q_kvar=measured.q_kvar + self.power_sds * measured.q_sd_kvar,
            voltage_v=measured.voltage_v + self.voltage_v,
            sensed=measured.sensed * (1 + self.sensed_share),
            controls=measured.controls + self.controls,
        )


def unmetered_errors(loads: Loads, meter_count: int) -> list[SharedError]:
    """Unmetered loads are all guessed by one rule, and unmetered panels share the sun."""
    unmetered = np.arange(len(loads)) >= meter_count
    groups = (unmetered & (loads.kinds == kind) for kind in ("load", "pvsystem"))
    return [SharedError(power_sds=1.0 * group) for group in groups if group.any()]


@dataclass(frozen=True)
class SharedVariances:
    """What the shared errors add, at any step."""

    node_v2: Floats | float = 0.0
    conductor_a2: Floats | float = 0.0

    @classmethod
    def of(
        cls,
        errors: Sequence[SharedError],
        estimator: Estimator,
        measured: Measurements,
        estimate: Estimate,
    ) -> SharedVariances:
        """By the linear response of this `estimate` of `measured`."""
        solved = np.flatnonzero(estimate.fit.converged)
        if not (errors and len(solved)):
            return cls()
        steps = np.unique(solved[np.linspace(0, len(solved) - 1, _SAMPLE_STEPS).astype(int)])
        sample = measured.at(steps)
        trials = [sample, *(error.added_to(sample) for error in errors)]
        start = estimate.state.at(np.tile(steps, len(trials)))
        state = estimator.nudged(Measurements.joined(trials), start)
        current_a = conductor_currents(estimator.feeder, state.node_v.T, state.controls.T).T

        def added(values: np.ndarray) -> Floats:
            by_trial = values.reshape(len(trials), len(steps), -1)
            return np.asarray(mean(np.abs(by_trial[1:] - by_trial[0]) ** 2, axis=1).sum(axis=0))

        return cls(added(np.abs(state.node_v[:, :-1])), added(current_a))

    def widening(self, estimate: Estimate) -> Estimate:
        sd = estimate.sd
        node_v = np.sqrt(sd.node_v**2 + self.node_v2)
        conductor_a = np.sqrt(sd.conductor_a**2 + self.conductor_a2)
        return replace(estimate, sd=replace(sd, node_v=node_v, conductor_a=conductor_a))
