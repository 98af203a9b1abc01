"""Estimate some steps from the history, reviewing the clocks first when that is due."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pyarrow as pa

from metersync._base.arrays import Ints
from metersync._base.errors import InputError
from metersync._base.progress import quiet
from metersync._base.reuse import Reuse, nothing_kept
from metersync.binding.bind import Binding, bind, place_sensors
from metersync.data.observations import Observations
from metersync.data.readings import CHANNELS, Readings
from metersync.data.sensors import Sensor
from metersync.diagnosis.explanation import Explanation
from metersync.diagnosis.result import Diagnosis
from metersync.grid.model import Feeder
from metersync.io.results.result import Result
from metersync.io.stamps.read import iso
from metersync.io.tables.table import Arrow
from metersync.methods.interface import Prepared
from metersync.operations.monitor.history import History
from metersync.operations.monitor.knowledge import ClockEvent
from metersync.operations.monitor.provisional import (
    PROVISIONAL_TABLES,
    is_provisional,
    without_early_verdicts,
)
from metersync.operations.monitor.setup import Lengths, Setup
from metersync.operations.monitor.state import MonitorState
from metersync.pipeline.examiner import Examiner
from metersync.pipeline.inputs import sampling_notes
from metersync.pipeline.ledger import Ledger
from metersync.pipeline.settings import as_dict, averaged, read_options
from metersync.pipeline.stages import (
    diagnosis_tables,
    estimate_steps,
    feeder_tables,
    prepare,
)

Sink = Callable[[dict[str, Arrow]], None]
"""Takes the time series of some steps, by name."""

_NEARLY_AS_MANY = 0.75  # what is seen also holds the stamps that are ahead: up to a quarter more
_installed_version = cache(version)  # it reads files


class Revision:
    """One update's work. It changes only its own `state`, so a failure loses nothing."""

    def __init__(
        self,
        setup: Setup,
        state: MonitorState,
        lengths: Lengths,
        reuse: Reuse,
        sink: Sink | None = None,
    ) -> None:
        self.state, self.ledger = state, Ledger()
        self.events: list[ClockEvent] = []
        self.setup, self.lengths, self._reuse, self._sink = setup, lengths, reuse, sink
        self._tables: dict[str, list[Arrow]] = defaultdict(list)
        self._steps_s: list[int] = []
        self._provisional_count = 0
        self._latest: Binding | None = None
        self._diagnosis: Diagnosis | None = None

    def estimate(self, first_s: float, last_s: float, *, open_s: float | None = None) -> None:
        """The steps between these times.

        With `open_s`, the clocks may be reviewed, and then all steps from there on are revised.
        """
        with self._reuse.turn():
            self._estimate(first_s, last_s, open_s)

    def _estimate(self, first_s: float, last_s: float, open_s: float | None) -> None:
        lengths = self.lengths
        if (binding := self._recent(last_s)) is None:
            return
        seen_s = min(first_s - lengths.reach_s, last_s - lengths.tail_s + lengths.step_s)
        reviews = open_s is not None and self._is_review_due(binding.observations, last_s)
        seen = self._steps(binding.observations, -np.inf if reviews else seen_s, np.inf)
        if seen.start == seen.stop:
            return
        part = replace(binding, observations=binding.observations.at(seen))
        typical = (
            None if reviews else self._typical(binding.observations, part.observations, last_s)
        )
        examiner, explanation = Examiner(part, self.setup.settings, quiet, typical), None
        if reviews and open_s is not None:
            explanation = self._review(examiner, last_s)
            first_s = min(first_s, open_s)
        own = self._steps(part.observations, first_s, last_s)
        if own.start == own.stop:
            return
        self._tabulate(part, self._prepared(examiner, explanation), own)
        self._describe(part)
        newest_s = max(self._steps_s[-1], self.state.newest_s or 0)
        self.state = replace(self.state, newest_s=newest_s)

    def estimate_apart(
        self, history: History, feeder: Feeder, first_s: float, last_s: float
    ) -> None:
        """The steps between these times, by a batch run of this history. Nothing is learnt."""
        if (binding := self._bound(history, feeder)) is None:
            return
        observations, lengths = binding.observations, self.lengths
        epoch_s, known = observations.readings.epoch_s, None
        own = _nearest_steps(epoch_s, first_s, last_s, lengths.step_s)
        if own.start == own.stop:
            return
        if epoch_s[-1] - epoch_s[0] < lengths.tail_s:  # too few steps to read the clocks from
            known = self.state.knowledge.for_another_model().diagnosis(observations, with_past=True)
        settings = self.setup.settings
        prepared, _ = prepare(
            Examiner(binding, settings, quiet), settings, self.ledger, quiet, known
        )
        self._tabulate(binding, prepared, own)

    def result(self, status: dict[str, Any]) -> Result | None:
        if self._steps_s and not self._latest and (now := self._recent(self.state.newest_s or 0)):
            self._describe(now)
        if self._latest is None:
            return None
        latest = self._latest.observations
        tables = {name: pa.concat_tables(rows) for name, rows in self._tables.items()}
        tables |= feeder_tables(self._latest, self._diagnosis, self.ledger)
        if self._diagnosis:
            tables |= diagnosis_tables(self._diagnosis, latest.voltage_averaged, self.ledger)
        self.ledger.note_inputs(latest.readings, latest)
        summary, steps_s = self.ledger.summary(), self._steps_s
        summary["readings"].update(steps=len(steps_s), first=iso(steps_s[0]), last=iso(steps_s[-1]))
        if count := self._provisional_count:
            few = "fewer than half of the meters have reported for them"
            summary["findings"].append(f"{count:,} steps are provisional: {few}.")
        events = [
            {"meter": meter, "event": kind, "offset_s": offset_s, "since": iso(since_s)}
            for meter, kind, offset_s, since_s in self.events
        ]
        about = {
            "version": _installed_version("metersync"),
            "settings": as_dict(self.setup.settings),
        }
        return Result(about | summary | {"monitor": status, "clock_events": events}, tables)

    def _tabulate(self, binding: Binding, prepared: Prepared, own: slice) -> None:
        readings, settings = binding.observations.readings, self.setup.settings
        epoch_s = readings.epoch_s[own]
        provisional_s = epoch_s[is_provisional(readings)[own]]
        for name, rows in estimate_steps(binding, prepared, own, settings, self.ledger, quiet):
            marks = np.isin(rows["timestamp"].cast(pa.int64()), provisional_s)
            is_marked = name in PROVISIONAL_TABLES
            self._tables[name] += [
                rows.append_column("provisional", [marks]) if is_marked else rows
            ]
        self._steps_s += epoch_s.tolist()
        self._provisional_count += len(provisional_s)
        if self._sink:
            self._sink({name: pa.concat_tables(rows) for name, rows in self._tables.items()})
            self._tables.clear()

    def _describe(self, binding: Binding) -> None:
        """The result's other tables will be of these meters, as they are known by now."""
        self._latest, latest = binding, binding.observations
        if self.setup.corrects_clocks:
            whole = self.state.knowledge.diagnosis(latest, with_past=True)
            self._diagnosis = whole.between(0, int(latest.readings.epoch_s[-1]))

    def _recent(self, last_s: float) -> Binding | None:
        setup, lengths = self.setup, self.lengths
        # Only a method that corrects clocks can use the stamps that are still in the future.
        ahead_s = lengths.reach_s if setup.corrects_clocks else lengths.step_s / 2
        history = self.state.history.between(last_s - lengths.history_s, last_s + ahead_s)
        return self._bound(history, setup.feeder)

    def _bound(self, history: History, feeder: Feeder) -> Binding | None:
        if history.interval_s is None:
            return None
        setup, sensors = self.setup, _placeable(feeder, tuple(history.sensors.values()))
        readings = history.on_grid(read_options(setup.settings))
        power, voltage = averaged(setup.settings)
        binding = bind(
            *(feeder, readings, setup.table, sensors),
            power_averaged=power,
            voltage_averaged=voltage,
        )
        self.ledger.assume([*sampling_notes(readings, setup.settings), *readings.assumptions])
        self.ledger.assume(feeder.assumptions + binding.observations.assumptions)
        moved_s = setup.moved_s(readings.meters)
        self.ledger.moved_s |= moved_s
        moved = set(map(str.lower, moved_s))
        left_s = {m: 0.0 if m.lower() in moved else s for m, s in binding.known_offset_s.items()}
        return replace(binding, known_offset_s=left_s)

    def _typical(
        self, whole: Observations, seen: Observations, last_s: float
    ) -> Observations | None:
        """Steps that stay the same for a few updates, if they are about as full as `seen`."""
        lengths = self.lengths
        end_s = (last_s - lengths.step_s) // lengths.spare_s * lengths.spare_s
        steps = self._steps(whole, end_s - lengths.tail_s + lengths.step_s, end_s)
        own, theirs = (_value_count(each) for each in (whole.readings.at(steps), seen.readings))
        return whole.at(steps) if own > _NEARLY_AS_MANY * theirs else None

    def _is_review_due(self, observations: Observations, last_s: float) -> bool:
        lengths, state, knowledge = self.lengths, self.state, self.state.knowledge
        if not self.setup.corrects_clocks or knowledge.reviewed_s is None:
            return self.setup.corrects_clocks
        if state.switched_s and last_s - state.switched_s < lengths.tail_s:
            return False  # too few steps would know less than is known already
        since_s = max(observations.readings.epoch_s[0], state.switched_s or 0)
        # While there is little history, each step adds much to it.
        pause_s = min(lengths.pause_s, max((last_s - since_s) / 4, lengths.spare_s))
        meters = observations.readings.meters
        # Late readings bring evidence too, though they do not move time on.
        unreviewed_s = state.unreviewed / len(meters) * lengths.step_s
        all_known = knowledge.meters.keys() >= set(meters)
        return not all_known or max(last_s - knowledge.reviewed_s, unreviewed_s) >= pause_s

    def _review(self, examiner: Examiner, last_s: float) -> Explanation | None:
        """Read the clocks afresh, from the history under this model.

        Returns how that explains the readings, unless an earlier review's clock is kept.
        """
        self._reuse.forget_earlier()  # it rests on the last review
        with self.ledger.timing("clocks"), nothing_kept():  # it tries many feeders
            diagnosis, explanation = examiner.diagnose()
        readings = examiner.binding.observations.readings
        listed_count = len(self.setup.table.load_of) if self.setup.table else 0
        diagnosis = without_early_verdicts(diagnosis, readings, self.lengths, listed_count)
        knowledge, events = self.state.knowledge.reviewed(diagnosis, last_s)
        self.state = replace(self.state, knowledge=knowledge, unreviewed=0)
        self.events += events
        kept = knowledge.diagnosis(examiner.binding.observations)
        return explanation if kept.stretches == diagnosis.stretches else None

    def _prepared(self, examiner: Examiner, explanation: Explanation | None) -> Prepared:
        knowledge = self.state.knowledge
        known = knowledge.diagnosis(examiner.binding.observations), knowledge.variances, explanation
        prepared, _ = prepare(examiner, self.setup.settings, self.ledger, quiet, *known)
        self.state = replace(self.state, knowledge=replace(knowledge, variances=prepared.variances))
        return prepared

    def _steps(self, observations: Observations, first_s: float, last_s: float) -> slice:
        """None are from before this model."""
        first_s = max(first_s, (self.state.switched_s or 0) + self.lengths.step_s)
        return _nearest_steps(observations.readings.epoch_s, first_s, last_s, self.lengths.step_s)


def _value_count(readings: Readings) -> int:
    return sum(int(np.count_nonzero(~np.isnan(getattr(readings, name)))) for name in CHANNELS)


def _nearest_steps(epoch_s: Ints, first_s: float, last_s: float, step_s: int) -> slice:
    """Those nearest to these times, and all between."""
    return slice(*np.searchsorted(epoch_s, [first_s - step_s / 2, last_s + step_s / 2], "right"))


def _placeable(feeder: Feeder, sensors: tuple[Sensor, ...]) -> tuple[Sensor, ...]:
    """A sensor's line may be in service in one model and not in the next."""
    try:
        place_sensors(feeder, sensors)
    except InputError:
        if len(sensors) == 1:
            return ()
        return tuple(each for each in sensors if _placeable(feeder, (each,)))
    return sensors
