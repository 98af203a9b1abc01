"""The stages in order: diagnose and recover the readings, then estimate the state, in stretches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from metersync._base.errors import ConvergenceError
from metersync._base.parallel import slices
from metersync._base.progress import Progress
from metersync._base.statistics import any_known
from metersync.binding.bind import Binding
from metersync.binding.meter_facts import for_readings
from metersync.data.readings import Readings
from metersync.data.recovered import Flag
from metersync.diagnosis.diagnose import diagnose_without_model
from metersync.diagnosis.explanation import Explanation
from metersync.diagnosis.records.changes import applied_edits
from metersync.diagnosis.result import Diagnosis
from metersync.estimation.bad_data import estimate_without_bad_data
from metersync.estimation.observability import observability
from metersync.estimation.shared_errors import SharedVariances
from metersync.io.feeders.calibrated import unchangeable
from metersync.io.meters.read_meters import MeterTable
from metersync.io.results.table_files import CALIBRATED_MODEL
from metersync.io.tables.table import Arrow
from metersync.methods.interface import Prepared, Task, VarianceFit, method_named
from metersync.pipeline import record_tables, tables
from metersync.pipeline.examiner import Examiner
from metersync.pipeline.known_offsets import as_given
from metersync.pipeline.ledger import Ledger
from metersync.pipeline.parts import Period
from metersync.pipeline.settings import (
    Settings,
    accuracy,
    averaged,
    diagnosis_options,
    method_options,
)
from metersync.pipeline.spans import spans

_CELLS_PER_STRETCH = 500_000  # nodes × steps estimated and written at once

Pieces = Iterator[tuple[str, Arrow]]
"""Tables by name, each in any number of pieces."""


def process(binding: Binding, settings: Settings, ledger: Ledger, progress: Progress) -> Pieces:
    """A whole period, part by part."""
    period, whole = Period(binding, settings, ledger, progress), binding.observations
    for part in period.parts():
        told, own = part.span.scaled(progress), part.span.own_within_seen
        prepared, found = prepare(part.examiner, settings, ledger, told, part.known)
        if found:
            period.add(part, found)
        yield from estimate_steps(part.binding, prepared, own, settings, ledger, told)
    yield from feeder_tables(period.binding, diagnosis := period.diagnosis, ledger)
    if diagnosis:
        yield from diagnosis_tables(diagnosis, whole.voltage_averaged, ledger)
    elif (
        binding.known_offset_s.keys() - ledger.moved_s.keys()
        or whole.power_averaged != whole.voltage_averaged
    ):
        ledger.assume(
            ["Only the auto method uses known offsets, or a voltage sampling of its own."]
        )
    if ledger.solved_nothing:
        raise ConvergenceError(
            "The state estimate converged at no step.",
            remedy="The powers may be more than the feeder can carry: check their units.",
        )


def diagnose_with_model(
    binding: Binding, settings: Settings, ledger: Ledger, progress: Progress
) -> Pieces:
    """The first stage alone, for a whole period."""
    period = Period(binding, settings, ledger, progress, diagnoses=True)
    for part in period.parts():
        part.examiner.note_in(ledger)
        period.add(part, part.known or part.examiner.diagnose()[0])
    diagnosis = period.diagnosis
    assert diagnosis is not None
    yield from feeder_tables(period.binding, diagnosis, ledger)
    yield from diagnosis_tables(diagnosis, binding.observations.voltage_averaged, ledger)


def diagnose_alone(
    readings: Readings,
    table: MeterTable | None,
    settings: Settings,
    ledger: Ledger,
    progress: Progress,
) -> Pieces:
    """The same without a model."""
    notes: list[str] = []
    table = table and for_readings(table, readings.meters, notes)
    ledger.assume(notes)
    facts = (table.offset_s_of, table.labels_of) if table else ({}, {})
    options, sampled, diagnosis = diagnosis_options(settings, *facts), averaged(settings), None
    for span in spans(readings, settings):
        found = diagnose_without_model(
            readings.at(span.seen), *sampled, options, span.scaled(progress)
        )
        diagnosis = found.between(*span.bounds_s(readings)).after(diagnosis)
    assert diagnosis is not None
    yield from diagnosis_tables(diagnosis, sampled[1], ledger)


def prepare(
    examiner: Examiner,
    settings: Settings,
    ledger: Ledger,
    progress: Progress,
    diagnosis: Diagnosis | None = None,
    variances: VarianceFit | None = None,
    explanation: Explanation | None = None,
) -> tuple[Prepared, Diagnosis | None]:
    """Diagnose, if the method needs that, and run the method up to the state estimate.

    A `diagnosis` and `variances` from earlier steps are applied as they are, which is quicker.
    So is that diagnosis's `explanation` of these steps.
    """
    method = method_named(settings.method)
    examiner.note_in(ledger)
    if method.needs_diagnosis:
        with ledger.timing("clocks"):
            if diagnosis:
                explanation = explanation or examiner.explain(diagnosis)
            else:
                diagnosis, explanation = examiner.diagnose()
    own = method_options(settings).get(settings.method)
    task = Task(examiner.observations, accuracy(settings), own, progress, explanation, variances)
    with ledger.timing("recovery"):
        prepared = method.prepare(task)
    ledger.note_recovery(prepared)
    return prepared, diagnosis if method.needs_diagnosis else None


def feeder_tables(binding: Binding, diagnosis: Diagnosis | None, ledger: Ledger) -> Pieces:
    observations, loads = binding.observations, None
    yield "buses", tables.buses_table(observations.feeder)
    yield "branches", tables.branches_table(observations.feeder)
    if diagnosis:
        changes = diagnosis.records.changes
        ledger.unchangeable = unchangeable(observations.feeder, applied_edits(changes))
        loads = record_tables.calibrated_loads(binding, changes)
        yield CALIBRATED_MODEL, record_tables.calibrated_model(binding, changes)
    yield "meters", tables.meters_table(observations, loads)


def diagnosis_tables(diagnosis: Diagnosis, voltage_averaged: bool, ledger: Ledger) -> Pieces:
    diagnosis = as_given(diagnosis, ledger.moved_s)
    ledger.note_diagnosis(diagnosis)
    records = diagnosis.records
    yield "clocks", tables.clocks_table(diagnosis.meters, diagnosis.stretches)
    yield "meter_faults", tables.meter_faults_table(diagnosis.meters, records.faults)
    yield "connections", record_tables.connections_table(diagnosis, voltage_averaged)
    yield "model_changes", record_tables.model_changes_table(records.changes)
    yield "change_evidence", record_tables.change_evidence_table(records.changes)


def estimate_steps(
    binding: Binding,
    prepared: Prepared,
    steps: slice,
    settings: Settings,
    ledger: Ledger,
    progress: Progress,
) -> Pieces:
    """The time series for these of the binding's steps."""
    mended, model = prepared.observations, binding.observations.feeder
    feeder, readings, factor = mended.feeder, mended.readings, binding.voltage_factor
    unmetered, count = (0, len(feeder.loads) - mended.meter_count), steps.stop - steps.start
    read = [np.pad(any_known(x, axis=0), unmetered) for x in (readings.p_kw, readings.q_kvar)]
    shared = start = None
    for own in slices(count, max(32, _CELLS_PER_STRETCH // len(feeder.nodes))):
        progress("Estimating the state", own.start / count)
        stretch = slice(steps.start + own.start, steps.start + own.stop)
        part, epoch_s = mended.at(stretch), readings.epoch_s[stretch]
        with ledger.timing("estimation"):
            measured = prepared.measurements(stretch)
            estimate, dropped = estimate_without_bad_data(
                prepared.estimator,
                measured,
                start,
                rounds=settings.bad_data_rounds,
                power_leeway=prepared.power_leeway,
            )
            if len(solved := np.flatnonzero(estimate.fit.converged)):
                start = estimate.state.at(solved[-1:])
            recovered = prepared.recovered(stretch, estimate, dropped)
            shared = shared or SharedVariances.of(
                prepared.shared_errors, prepared.estimator, measured, estimate
            )
            estimate = shared.widening(estimate)
        unread = np.maximum(recovered.flag, Flag.FILLED * binding.out_of_service(stretch))
        recovered = replace(recovered, flag=unread)
        seen = observability(estimate, measured, *read)
        ledger.note_steps(epoch_s, recovered.flag, estimate.fit, seen, len(dropped))
        with ledger.timing("tables"):
            yield "recovered", tables.recovered_table(part, recovered, factor)
            yield (
                "readings",
                tables.readings_table(binding.as_read(stretch), factor),
            )
            yield "branch_currents", tables.branch_currents_table(epoch_s, estimate, model)
            yield "node_voltages", tables.node_voltages_table(epoch_s, estimate, model)
            yield "bad_data", tables.bad_data_table(part, dropped, factor)
    progress("Estimating the state", 1.0)
