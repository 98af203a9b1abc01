"""Set aside readings so wild that no method should have to weigh them.

A wild power may be a rare load, such as a pump. So the other measurements y are asked first. A real
spike s would move them by  Δy = slopes · s,  and the spike stays if they show most of that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from metersync._base.arrays import Bools, Floats
from metersync._base.reuse import reused
from metersync._base.statistics import robust_sd
from metersync.data.observations import Observations
from metersync.data.readings import Readings
from metersync.grid.powerflow import PowerFlow
from metersync.grid.probes import Quantity
from metersync.grid.sensitivity import Linearisation

_VOLTAGE_BAND = 0.3  # of the no-load voltage: three times what supply standards allow
_PEAK_QUANTILE = 0.98
_PEAKS = 10  # no usual appliance is this many times both a meter's own peak and a typical meter's
_SIGNIFICANT = 5.0  # in sds of the usual change, whose tails are long
_SHOWN = 0.5  # of the modelled effect: nearer to all of it than to none
_FINEST = 1e-4  # relative: no voltage or flow is known better


def screened(observations: Observations) -> tuple[Observations, Bools]:
    """The observations with NaN for what cannot be true, and where that was: (steps, meters)."""
    idle_v = PowerFlow(observations.feeder).idle.meter_v[0, : observations.meter_count]
    kept, wild = screened_readings(observations.readings, idle_v, observations)
    return replace(observations, readings=kept), wild


def screened_readings(
    readings: Readings, usual_v: Floats, model: Observations | None = None
) -> tuple[Readings, Bools]:
    """The same for readings, given a voltage near each meter's own."""
    wild_v = np.abs(readings.voltage_v / usual_v - 1) > _VOLTAGE_BAND
    readings = replace(readings, voltage_v=_without(wild_v, readings.voltage_v))
    wild_p, wild_q = _wild_power(readings.p_kw), _wild_power(readings.q_kvar)
    if (wild_p | wild_q).any():
        unreal = ~_borne_out(readings, wild_p | wild_q, model)
        wild_p, wild_q = wild_p & unreal, wild_q & unreal
    p_kw, q_kvar = _without(wild_p, readings.p_kw), _without(wild_q, readings.q_kvar)
    return replace(readings, p_kw=p_kw, q_kvar=q_kvar), wild_v | wild_p | wild_q


def _without(wild: Bools, values: Floats) -> Floats:
    """It takes no new memory if none is wild."""
    return np.where(wild, np.nan, values) if wild.any() else values


def _wild_power(power: Floats) -> Bools:
    size = np.abs(power)
    last = np.maximum((~np.isnan(size)).sum(axis=0) - 1, 0)
    peak = np.sort(size, axis=0)[(_PEAK_QUANTILE * last).astype(int), np.arange(size.shape[1])]
    typical = np.median(peak[peak > 0]) if (peak > 0).any() else np.inf
    return np.asarray(size > _PEAKS * np.maximum(peak, typical))


def _borne_out(readings: Readings, wild: Bools, model: Observations | None) -> Bools:
    """(steps, meters): the spikes that a voltage or a flow shows too.

    A meter's own voltage shares its clock, and so is asked first. If it has none, the voltage
    that should show the spike best is asked instead. A flow sensor may bear it out as well. Without
    a model, any clear step of its own voltage, in the right direction, does.
    """
    count, witnesses = len(readings.meters), readings.voltage_v
    if model:
        flows = np.isin(model.probes.quantity, (Quantity.P_KW, Quantity.Q_KVAR))
        witnesses = np.hstack([witnesses, model.sensed[0][:, flows]])
        about = model.feeder, 0 * model.feeder.loads.model_kva, None, model.probes
        idle = reused(
            ("idle slopes", model.feeder, model.probes.key), lambda: Linearisation(*about)
        )
    usual_sd = robust_sd(np.diff(witnesses, axis=0), axis=0)
    usual_sd += _FINEST * robust_sd(witnesses, axis=0) + 1e-12
    real = np.zeros(wild.shape, bool)
    for meter in np.flatnonzero(wild.any(axis=0)):
        steps = wild[:, meter]
        own = np.column_stack([readings.p_kw[:, meter], readings.q_kvar[:, meter]])
        spike = np.nan_to_num(_departure(own, steps))
        if not model:
            dip_v = -_departure(witnesses[:, [meter]], steps)[:, 0] * np.sign(spike.sum(axis=1))
            real[steps, meter] = dip_v > _SIGNIFICANT * usual_sd[meter]
            continue
        unit = np.zeros((2, len(model.feeder.loads)))
        unit[0, meter] = 1
        per_flow = (
            idle.probe_slopes.per_kw[flows, meter],
            idle.probe_slopes.per_kvar[flows, meter],
        )
        slopes = np.hstack([idle.meter_change_v(unit, unit[::-1])[:, :count], per_flow])
        strength = np.abs(slopes[0] / usual_sd)[:count] * ~np.isnan(witnesses[steps, :count]).all(0)
        voltage = meter if strength[meter] else strength.argmax()
        asked = np.r_[voltage, count : len(usual_sd)]
        expected = spike @ slopes[:, asked]
        shown = _departure(witnesses[:, asked], steps) * np.sign(expected)
        is_clear = np.abs(expected) > _SIGNIFICANT * usual_sd[asked]
        real[steps, meter] = (is_clear & (shown > _SHOWN * np.abs(expected))).any(axis=1)
    return real


def _departure(series: Floats, steps: Bools) -> Floats:
    """Of these steps' rows, from the straight line between the rows on either side."""
    at, departure = np.flatnonzero(steps), np.full((steps.sum(), series.shape[1]), np.nan)
    for k, own in enumerate(series.T):
        if len(known := np.flatnonzero(~(steps | np.isnan(own)))):
            departure[:, k] = own[at] - np.interp(at, known, own[known])
    return departure
