"""From a binding to its diagnosis, with the sensors checked first."""

from __future__ import annotations

from functools import cached_property

from metersync._base.progress import Progress
from metersync._base.reuse import reused
from metersync.binding.bind import Binding
from metersync.data.observations import Observations
from metersync.diagnosis.diagnose import Diagnoser, explain
from metersync.diagnosis.explanation import Explanation
from metersync.diagnosis.preparation import mended
from metersync.diagnosis.records.switches import SwitchState
from metersync.diagnosis.result import Diagnosis
from metersync.diagnosis.sensors.check import check_sensors
from metersync.diagnosis.sensors.faults import SensorFindings, with_sensors_mended
from metersync.pipeline.ledger import Ledger
from metersync.pipeline.settings import Settings, diagnosis_options


class Examiner:
    """Checks one binding's sensors, switches, clocks and records, and does no work twice."""

    def __init__(
        self,
        binding: Binding,
        settings: Settings,
        progress: Progress,
        typical: Observations | None = None,
    ) -> None:
        """`typical` steps of the same meters serve to check the sensors and linearise the feeder.

        While a monitor's updates give the same ones, that work is reused.
        """
        self.binding, self._settings, self._progress = binding, settings, progress
        self._typical = typical
        self._begun: Diagnoser | None = None

    @cached_property
    def observations(self) -> Observations:
        """With the sensors' faults mended."""
        return with_sensors_mended(self.binding.observations, self._sensors.faults)

    def note_in(self, ledger: Ledger) -> None:
        ledger.note_sensors(self._sensors)
        ledger.note_unplaced(self.binding.unplaced)

    def switch_states(self) -> list[SwitchState]:
        self._begun = self._diagnoser()
        return self._begun.switch_states()

    def diagnose(self) -> tuple[Diagnosis, Explanation]:
        diagnoser, self._begun = self._begun or self._diagnoser(), None  # it holds much memory
        return diagnoser.diagnose()

    def explain(self, diagnosis: Diagnosis) -> Explanation:
        """By an earlier diagnosis, which is much quicker."""
        typical, records, mean_kva = self._typical, diagnosis.records, None
        if typical:
            key = "mean load", typical.key, records.changes, records.power_scale.tobytes()
            mean_kva = reused(key, lambda: mended(typical, records).mean_kva())
        return explain(self.observations, diagnosis, mean_kva)

    def _diagnoser(self) -> Diagnoser:
        facts = self.binding.known_offset_s, self.binding.labels_of
        options = diagnosis_options(self._settings, *facts)
        return Diagnoser(self.observations, options, self._progress)

    @cached_property
    def _sensors(self) -> SensorFindings:
        typical, known_s = self._typical, self.binding.known_offset_s
        if typical is None:
            return check_sensors(self.binding.observations, known_s)
        key = "sensors", typical.key, *known_s.items()
        return reused(key, lambda: check_sensors(typical, known_s))
