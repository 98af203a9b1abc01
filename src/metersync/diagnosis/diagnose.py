"""The diagnosis's one entry: read the clocks and mend the records, each in the light of the other.

A wrong record misleads the clocks, and a wrong clock blurs the evidence for the records. So the
plainest clocks are mended first, the records are judged with those, and the two take turns until
the connections stand. Then the impedances are fitted, and the clocks are read to the end.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from metersync._base.arrays import Bools, Complexes
from metersync._base.progress import Progress, quiet
from metersync.data.observations import Observations
from metersync.data.readings import Readings
from metersync.diagnosis.clocks.model import Clocks
from metersync.diagnosis.clocks.search import AlignedReadings, Search, with_clocks
from metersync.diagnosis.explanation import Explanation
from metersync.diagnosis.options import DiagnosisOptions
from metersync.diagnosis.preparation import Mended, mended, screened_alone
from metersync.diagnosis.records.changes import UNSIGNED, Fault, RecordFindings, applied_edits
from metersync.diagnosis.records.series import SynchronizedSeries, synchronized
from metersync.diagnosis.records.switches import SwitchState, switch_states
from metersync.diagnosis.records.with_model import ModelMender
from metersync.diagnosis.records.without_model import check_labels
from metersync.diagnosis.result import Diagnosis
from metersync.diagnosis.rough import (
    FEW_CHANGES,
    FirstLook,
    first_look,
    search_without_model,
    with_signs,
)
from metersync.diagnosis.voltage.fit import misfit
from metersync.diagnosis.voltage.signs import power_signs, unsigned_meters

_MOST_TURNS = 4  # of the records; two are the rule
_OTHER_SCALE = 0.25  # relative: more than an estimate of one multiplier wavers by
_UNREAD_SD_S = 60.0  # of a clock that the diagnosis has not seen: the default tolerance


class Diagnoser:
    """For one feeder and its readings. It takes a first look, and `diagnose` goes on, once."""

    def __init__(
        self, observations: Observations, options: DiagnosisOptions, progress: Progress = quiet
    ) -> None:
        self._observations, self._options, self._progress = observations, options, progress
        self._mender = ModelMender(observations, on_trust=options.trust_model)
        self._records = self._mender.as_recorded()
        self._look = first_look(observations, self._records, options, progress)

    def switch_states(self) -> list[SwitchState]:
        """Over time. Unless all are as modelled, each needs a diagnosis of its own."""
        return switch_states(self._look.mended.observations, self._first_series)

    def diagnose(self) -> tuple[Diagnosis, Explanation]:
        """What is wrong with the clocks and the records, and the readings as that explains them."""
        readings = self._observations.readings
        named = readings.meters, readings.epoch_s
        before = misfit(self._look.search.aligner, self._look.search.alignment, *named)
        records, (search, current, _, unsigned) = self._take_turns()
        aligned = search.finish()
        after = misfit(aligned.aligner, aligned.alignment, *named)
        if after.verdict == "poor":  # then it would mislead the clocks, which can do without it
            own = current.observations
            sampled = own.power_averaged, own.voltage_averaged
            search = search_without_model(own.readings, *sampled, self._options, self._progress)
            alone = search.finish()
            aligner = current.aligner(search.aligner.snapshots)
            aligned = with_clocks(aligner, alone.clocks, alone.jitter_s)
        diagnosis = _diagnosis(search, aligned, _with_unsigned(records, unsigned))
        convergence = *diagnosis.convergence, self._mender.convergence
        diagnosis = replace(diagnosis, convergence=convergence, fit=(before, after))
        return diagnosis, _explanation(current, aligned, records)

    @cached_property
    def _first_series(self) -> SynchronizedSeries:
        return _series(self._look.search, self._records)

    def _take_turns(self) -> tuple[RecordFindings, FirstLook]:
        """The mended records, and the search for the clocks as it stands on them."""
        mender, progress = self._mender, self._progress
        in_force, look, series = self._records, self._look, self._first_series
        del self._look, self._first_series  # a later look takes their place in memory
        for turn in range(1, _MOST_TURNS + 1):
            progress("Checking the records", 0.0)
            found, snapshots = mender.mend(series), look.search.aligner.snapshots
            stands = mender.is_concluded and _changed_share(in_force, found) <= FEW_CHANGES
            if stands or turn == _MOST_TURNS:
                break
            # Afresh, since what the wrong records did to the clocks could confirm itself.
            look = first_look(self._observations, found, self._options, progress, snapshots)
            in_force, series = found, _series(look.search, found)
        found = mender.with_impedances(found, series)
        progress("Checking the records", 1.0)
        if not _is_same_model(in_force, found):
            look = look._replace(mended=mended(look.signed, found))
            look.search.resume(look.mended.aligner(snapshots))
        return found, look


def diagnose_without_model(
    readings: Readings,
    power_averaged: bool,
    voltage_averaged: bool,
    options: DiagnosisOptions,
    progress: Progress = quiet,
) -> Diagnosis:
    """Each meter's own drop is learnt from its readings, and the rest from its neighbours'.

    These clocks do not rest on the labels, so one turn is enough.
    """
    kept = screened_alone(readings)
    search = search_without_model(kept, power_averaged, voltage_averaged, options, progress)
    if (unsigned := unsigned_meters(search.aligner, search.alignment, kept.epoch_s)).any():
        signs = power_signs(search.aligner, search.alignment, kept.epoch_s, unsigned)
        kept = replace(kept, p_kw=kept.p_kw * signs.T)
        search = search_without_model(kept, power_averaged, voltage_averaged, options, progress)
    aligned = search.finish()
    series = synchronized(aligned.aligner, aligned.alignment, aligned.clocks.offset_s, kept.epoch_s)
    records, convergence = check_labels(kept.meters, options.labels(kept), series)
    diagnosis = _diagnosis(search, aligned, _with_unsigned(records, unsigned))
    return replace(diagnosis, convergence=(*diagnosis.convergence, convergence))


def explain(
    observations: Observations, diagnosis: Diagnosis, mean_kva: Complexes | None = None
) -> Explanation:
    """Apply an earlier diagnosis of the same meters to other steps. This is much quicker.

    The feeder is linearised about `mean_kva` (loads,), or else about these steps' mean.
    """
    current, readings = mended(observations, diagnosis.records), observations.readings
    clocks = Clocks.of(diagnosis.stretches, len(readings.meters), readings.epoch_s, _UNREAD_SD_S)
    aligner = current.aligner(np.array(diagnosis.snapshots), mean_kva)
    aligned = with_clocks(aligner, clocks, np.array(diagnosis.jitter_s))
    named = [fault.meter for fault in diagnosis.records.faults if fault.kind == UNSIGNED]
    if (unsigned := np.isin(np.arange(len(readings.meters)), named)).any():
        current = mended(
            with_signs(observations, aligned.aligner, aligned.alignment, unsigned),
            diagnosis.records,
        )
        aligned = with_clocks(current.aligner(aligner.snapshots), clocks, aligned.jitter_s)
    return _explanation(current, aligned, diagnosis.records)


def _with_unsigned(records: RecordFindings, unsigned: Bools) -> RecordFindings:
    detail = "By day its voltage rises with its power, and by night it falls."
    faults = [
        *records.faults,
        *(Fault(k, UNSIGNED, detail) for k in np.flatnonzero(unsigned).tolist()),
    ]
    return replace(
        records, faults=tuple(sorted(faults, key=lambda fault: (fault.meter, fault.kind)))
    )


def _series(search: Search, in_force: RecordFindings) -> SynchronizedSeries:
    """With the powers as they were reported."""
    offset_s = search.offsets_on_any_phase_s([each.phase for each in in_force.connections])
    series = synchronized(search.aligner, search.alignment, offset_s, search.readings.epoch_s)
    return series.scaled(1 / in_force.power_scale)


def _is_same_model(before: RecordFindings, after: RecordFindings) -> bool:
    is_same = applied_edits(before.changes) == applied_edits(after.changes)
    return is_same and np.array_equal(before.power_scale, after.power_scale)


def _changed_share(before: RecordFindings, after: RecordFindings) -> float:
    """Of the meters: those with another phase or transformer, or a very different scale."""
    pairs = zip(before.connections, after.connections, strict=True)
    moved = np.array([(a.phase, a.transformer) != (b.phase, b.transformer) for a, b in pairs])
    return float(
        np.mean(moved | (np.abs(after.power_scale / before.power_scale - 1) > _OTHER_SCALE))
    )


def _diagnosis(search: Search, aligned: AlignedReadings, records: RecordFindings) -> Diagnosis:
    return Diagnosis(
        meters=search.readings.meters,
        stretches=aligned.clocks.stretches,
        jitter_s=tuple(aligned.jitter_s.tolist()),
        records=records,
        anchored=search.anchored,
        convergence=(search.convergence,),
        snapshots=tuple(aligned.aligner.snapshots.tolist()),
    )


def _explanation(current: Mended, aligned: AlignedReadings, records: RecordFindings) -> Explanation:
    rejected = current.impossible | aligned.wrong_p | aligned.wrong_voltage
    return Explanation(current.observations, aligned, records.power_scale, rejected)
