"""Join the stretches that neighbouring spans of time found for one clock."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from metersync._base.units import DAY_S
from metersync.diagnosis.clocks.model import Stretch

_SDS, _SLACK_S = 3.0, 15.0  # how far apart two estimates of one offset may be


def within(stretches: Iterable[Stretch], first_epoch_s: int, last_epoch_s: int) -> list[Stretch]:
    """Their parts between these steps."""
    parts = []
    for each in stretches:
        first_s, last_s = (
            max(each.first_epoch_s, first_epoch_s),
            min(each.last_epoch_s, last_epoch_s),
        )
        if first_s <= last_s:
            parts.append(between(each, first_s, last_s))
    return parts


def between(stretch: Stretch, first_epoch_s: int, last_epoch_s: int) -> Stretch:
    """The same line, over other steps."""
    if (first_epoch_s, last_epoch_s) == (stretch.first_epoch_s, stretch.last_epoch_s):
        return stretch
    offset_s, sd_s = map(float, stretch.at(np.array((first_epoch_s + last_epoch_s) / 2)))
    return replace(
        stretch,
        first_epoch_s=first_epoch_s,
        last_epoch_s=last_epoch_s,
        offset_s=offset_s,
        offset_sd_s=sd_s,
    )


def is_reset(before: Stretch, after: Stretch) -> bool:
    """Whether the clock jumps between these two."""
    (early_s, early_sd_s), (late_s, late_sd_s) = (
        s.at(np.array(after.first_epoch_s)) for s in (before, after)
    )
    return bool(abs(late_s - early_s) > _SDS * np.hypot(early_sd_s, late_sd_s) + _SLACK_S)


def joined(earlier: Iterable[Stretch], later: Iterable[Stretch]) -> list[Stretch]:
    """Each meter's last earlier stretch and first later one become one, if a line fits both."""
    by_meter: dict[int, list[Stretch]] = {}
    for each in earlier:
        by_meter.setdefault(each.meter, []).append(each)
    met = set()
    for each in later:
        own = by_meter.setdefault(each.meter, [])
        if own and each.meter not in met and (whole := _one_line(own[-1], each)):
            own[-1] = whole
        else:
            own.append(each)
        met.add(each.meter)
    return [each for meter in sorted(by_meter) for each in by_meter[meter]]


def _one_line(before: Stretch, after: Stretch) -> Stretch | None:
    verdicts = {before.verdict, after.verdict} - {"unknown"}
    if len(verdicts) > 1:
        return None
    pair = before, after
    middles_s = np.array([(each.first_epoch_s + each.last_epoch_s) / 2 for each in pair])
    offsets_s, sds_s = np.array([(each.offset_s, each.offset_sd_s) for each in pair]).T
    weights = 1 / (sds_s**2 + 1)
    level = replace(
        before,
        last_epoch_s=after.last_epoch_s,
        offset_s=float(np.average(offsets_s, weights=weights)),
        offset_sd_s=float(sds_s.min()),  # their errors are mostly the same one
        drift_s_per_day=0.0,
        drift_sd_s_per_day=0.0,
        verdict=verdicts.pop() if verdicts else "unknown",
    )
    days = np.diff(middles_s).item() / DAY_S
    sloped = replace(
        level,
        offset_s=float(
            np.interp((before.first_epoch_s + after.last_epoch_s) / 2, middles_s, offsets_s)
        ),
        drift_s_per_day=np.diff(offsets_s).item() / days,
        drift_sd_s_per_day=float(np.hypot(*sds_s)) / days,
    )
    return next(
        (line for line in (level, sloped) if all(_follows(line, each) for each in pair)), None
    )


def _follows(line: Stretch, part: Stretch) -> bool:
    ends_s = np.array([part.first_epoch_s, part.last_epoch_s])
    offset_s, sd_s = part.at(ends_s)
    return bool((np.abs(line.at(ends_s)[0] - offset_s) < _SDS * sd_s + _SLACK_S).all())
