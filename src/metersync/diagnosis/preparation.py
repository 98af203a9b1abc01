"""From the observations, as some findings mend them, to the voltage model's inputs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from metersync._base.arrays import Bools, Complexes
from metersync._base.statistics import any_known, mean, quantile
from metersync.data import pseudo
from metersync.data.observations import Observations
from metersync.data.reactive import guess_reactive
from metersync.data.readings import Readings
from metersync.data.screening import screened, screened_readings
from metersync.diagnosis.records.changes import RecordFindings, applied_edits
from metersync.diagnosis.voltage.alignment import Aligner, LoadGuess
from metersync.grid.edits import Rescaling, edited

_GUESSED_SD = 0.3  # of a guessed reactive power: power factors of 0.9 to 0.98


@dataclass(frozen=True)
class Mended:
    """Observations whose records are mended, and whose impossible readings are set aside."""

    observations: Observations
    impossible: Bools  # (meters, steps)
    mended_sd: float  # as for `LoadGuess`

    def aligner(self, snapshots: Bools, mean_kva: Complexes | None = None) -> Aligner:
        own, guess = self.observations, _load_guess(self.observations, self.mended_sd)
        model = own, guess, guess.mean_kva if mean_kva is None else mean_kva
        return Aligner(own.readings, own.power_averaged, own.voltage_averaged, model, snapshots)

    def mean_kva(self) -> Complexes:
        return _load_guess(self.observations, self.mended_sd).mean_kva


def mended(observations: Observations, records: RecordFindings) -> Mended:
    readings, scale = observations.readings, records.power_scale
    if (scale != 1).any():
        readings = replace(readings, p_kw=readings.p_kw * scale, q_kvar=readings.q_kvar * scale)
    feeder = edited(observations.feeder, applied_edits(records.changes), readings.meters)
    kept, impossible = screened(replace(observations, feeder=feeder, readings=readings))
    return Mended(kept, impossible.T, _mended_sd(records))


def screened_alone(readings: Readings) -> Readings:
    """Without a model, a meter's own median stands in for its nominal voltage."""
    return screened_readings(readings, quantile(readings.voltage_v, 0.5, axis=0) + 1e-9)[0]


def _mended_sd(records: RecordFindings) -> float:
    own = applied_edits(change for change in records.changes if change.meter_count == 1)
    factors = np.array([edit.resistance for edit in own if isinstance(edit, Rescaling)])
    return float(np.sqrt((np.log(factors) ** 2).sum() / max(len(records.connections), 1)))


def _load_guess(observations: Observations, mended_sd: float) -> LoadGuess:
    readings = observations.readings
    model_kw, model_kvar = pseudo.unmetered(
        observations.feeder.loads, readings.p_kw, readings.q_kvar
    )
    p_kw, q_kvar, read_kw, read_kvar = (
        x.T.copy() for x in (model_kw.value, model_kvar.value, readings.p_kw, readings.q_kvar)
    )
    guess_sd_kva = np.array([model_kw.sd.mean(axis=0), model_kvar.sd.mean(axis=0)])
    has_p, has_q = np.flatnonzero(any_known(read_kw)), np.flatnonzero(any_known(read_kvar))
    p_kw[has_p] = read_kw[has_p]
    if len(np.setdiff1d(has_p, has_q)):
        q_kvar[has_p] = guess_reactive(read_kw, read_kvar).q_kvar[has_p]
    guess_sd_kva[1, has_p] = _GUESSED_SD * mean(np.abs(q_kvar[has_p]))
    q_kvar[has_q] = read_kvar[has_q]
    guess_sd_kva[0, has_p] = guess_sd_kva[1, has_q] = 0
    return LoadGuess(p_kw, q_kvar, guess_sd_kva, mended_sd)
