"""Recognise what each meter's voltage is measured across, from its magnitude."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metersync._base.arrays import Complexes, Floats
from metersync._base.errors import InputError, listing
from metersync._base.statistics import quantile
from metersync.data.readings import Readings
from metersync.grid.model import Feeder, Loads, Ports
from metersync.grid.powerflow import PowerFlow

_ROOT_3 = 3**0.5
_PLAUSIBLE_PU = (0.7, 1.25)  # of the no-load voltage: a weak feeder sags far, and taps move
_LOW_VOLTAGE_V = 1000.0
_SERVICES_V = (120, 240)  # what meters read where the model leaves their transformer out
_THREE_PHASE_SERVICES_V = (277, 347, 400, 480, 600)  # and those on three phases besides


class VoltageMismatch(NamedTuple):
    """A meter whose voltage fits its service in no usual reference."""

    meter: str
    read_v: float  # its median
    service_v: float  # across its load, at no load

    def __str__(self) -> str:
        return f"{self.meter} ({self.read_v:.4g} V for {self.service_v:.0f} V)"


def voltage_factors(
    feeder: Feeder, readings: Readings, assumptions: list[str]
) -> tuple[Floats, tuple[VoltageMismatch, ...]]:
    """(meters,): what each reads per volt across its load; and the misfits, for which it is NaN.

    Meter k is on load k. A meter without voltages gets 1.
    """
    idle = PowerFlow(feeder).idle
    idle_v, across_v = idle.node_v[0], idle.meter_v[0]
    factor = np.ones(len(readings.meters))
    reporting = np.flatnonzero(~np.isnan(readings.voltage_v).all(axis=0))
    recognised: dict[str, list[str]] = defaultdict(list)
    misfits = []
    medians_v = quantile(readings.voltage_v[:, reporting], 0.5, axis=0)
    for k, read_v in zip(reporting.tolist(), medians_v, strict=True):
        ratio = read_v / across_v[k]
        if _is_plausible(ratio):
            continue
        options = _other_references(feeder, k, idle_v)
        reference = min(options, key=lambda name: abs(np.log(ratio / options[name])))
        if _is_plausible(ratio / options[reference]):
            factor[k] = options[reference]
            recognised[reference].append(readings.meters[k])
        else:
            factor[k] = np.nan
            misfits.append(VoltageMismatch(readings.meters[k], float(read_v), float(across_v[k])))

    if misfits and len(misfits) == len(reporting):
        raise InputError(
            f"No meter's voltage fits its load: {listing(misfits, 3)}.",
            remedy="Give voltages in volts or name their unit with --columns, give any PT ratio "
            "with --meters, and check that this is the meters' feeder.",
            names=[readings.meters[k] for k in reporting],
        )
    for reference, meters in recognised.items():
        assumptions.append(f"By their size, voltages are {reference} at {listing(meters)}.")
    if misfits:
        assumptions.append(f"Voltages that do not fit the load are set aside: {listing(misfits)}.")
    return factor, tuple(misfits)


def with_line_to_line_spans(loads: Loads, factor: Floats) -> Loads:
    """The loads, with each meter that reads between the phases of a wye load spanning those.

    Under unbalance, that voltage is not √3 times the phases' own. The spans are weighted by 1/√3,
    so that `factor`, from `voltage_factors`, still holds. A meter on one phase stays as it is,
    since nothing says which other phase it reads to.
    """
    spans = loads.spans
    minus, weight = spans.minus.copy(), spans.weight.copy()
    kept = np.ones(len(spans), bool)
    for load in np.flatnonzero(factor == _ROOT_3):
        ports = np.arange(*np.searchsorted(spans.load, [load, load + 1]))
        if len(ports) < 2 or len(set(spans.minus[ports])) > 1:
            continue
        minus[ports] = np.roll(spans.plus[ports], -1)
        kept[ports[-1]] = len(ports) > 2  # two phases have one voltage between them
        weight[ports] = 1 / (_ROOT_3 * kept[ports].sum())
    return replace(
        loads, spans=Ports(spans.load[kept], spans.plus[kept], minus[kept], weight[kept])
    )


def _is_plausible(voltage_pu: float) -> bool:
    return _PLAUSIBLE_PU[0] < voltage_pu < _PLAUSIBLE_PU[1]


def _other_references(feeder: Feeder, load: int, idle_v: Complexes) -> dict[str, float]:
    """What else a meter on this load may read, per volt across the load."""
    nodes, spans = feeder.nodes, feeder.loads.spans
    port = np.searchsorted(spans.load, load)
    plus, minus = spans.plus[port], spans.minus[port]
    span_v = abs(idle_v[plus] - idle_v[minus])
    # 1 from a line to neutral, √3 between two phases, 2 between the legs of a centre tap.
    kinds = np.array([1, _ROOT_3, 2])
    span = kinds[np.abs(kinds * abs(idle_v[plus]) - span_v).argmin()]
    widest = np.abs(idle_v[:-1][nodes.bus == nodes.bus[plus]] - idle_v[plus]).max() / span_v
    has_phases, has_legs = 1.5 < widest < 1.87, widest >= 1.87
    if spans.weight[spans.load == load].sum() < 0.9:  # a floating star reads to its own centre
        span, has_phases = 1, True

    options = {}
    if span == _ROOT_3:
        options["line to neutral"] = 1 / _ROOT_3
    elif span == 2 or not (has_phases or has_legs):
        options["those of one leg"] = 1 / 2
    if span == 1 and not has_phases:
        options["leg to leg"] = 2.0
    if span == 1 and not has_legs:
        options["line to line"] = _ROOT_3
    nominal_v = nodes.base_v[plus] * span
    # Models often give a centre tap's bus the base of a three-phase one.
    is_misbased = span == 2 and abs(nominal_v / span_v - 1) > 0.08
    options["per unit"] = 1 / (_SERVICES_V[1] if is_misbased else nominal_v)
    if nominal_v > _LOW_VOLTAGE_V:
        bases_v = _SERVICES_V + _THREE_PHASE_SERVICES_V * int((spans.load == load).sum() == 3)
        options |= {f"on a base of {base_v} V": base_v / nominal_v for base_v in bases_v}
    return options
