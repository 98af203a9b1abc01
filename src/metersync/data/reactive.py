"""What loads share: the rhythm of the day, the sun, and how reactive power follows active."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from metersync._base.arrays import Floats
from metersync._base.statistics import mean, quantile, robust_sd
from metersync.data import pseudo

FEWEST_FOR_A_RULE = 5  # meters
_GUESS_SD = 0.3  # of a guessed reactive power, where no meter can check it
_NIGHT = 0.35  # the sun is down for at least this share of the time


def sunshine(p_kw: Floats) -> Floats:
    """(steps,): the sun's shape, from how meters that export differ from those that never do.

    `p_kw` is (meters, steps). All zeros if too few export, or nearly all do.
    """
    scaled = (p_kw - mean(p_kw)[:, None]) / (robust_sd(np.diff(p_kw))[:, None] + 1e-9)
    exports = quantile(p_kw, 0.01) < 0
    if exports.sum() < 2:
        return np.zeros(p_kw.shape[1])
    sun = -mean(scaled[exports], axis=0)
    if (~exports).sum() >= FEWEST_FOR_A_RULE:
        sun += mean(scaled[~exports], axis=0)
    sun = np.maximum(sun - np.quantile(sun, _NIGHT), 0)
    return np.asarray(sun / max(sun.max(), 1e-9))


def gross_kw(p_kw: Floats) -> Floats:
    """(meters, steps): consumption with each meter's own solar added back."""
    sun = sunshine(p_kw)
    if not sun.any():
        return np.abs(p_kw)
    usual = mean(p_kw)[:, None]
    calm = quantile(p_kw, 0.01) >= 0
    demand = mean((p_kw / (np.abs(usual) + 1e-9))[calm], axis=0)
    design = np.column_stack([np.ones(len(sun)), demand, sun])
    filled = np.where(np.isnan(p_kw), usual, p_kw)
    size_kw = -np.linalg.lstsq(design, filled.T)[0][2]
    has_solar = ~calm | (size_kw > 0.7 * np.abs(usual[:, 0]))
    solar_kw: Floats = (np.maximum(size_kw, 0) * has_solar)[:, None] * sun
    return np.abs(p_kw + solar_kw)


@dataclass(frozen=True)
class ReactiveGuess:
    q_kvar: Floats  # (meters, steps); NaN where the active power is
    sd_kvar: Floats  # (meters, 1): of one reading about its meter's own multiple of the rule


def guess_reactive(p_kw: Floats, q_kvar: Floats) -> ReactiveGuess:
    """Reactive from active power, by the rule that fits the meters that report both."""
    gross = gross_kw(p_kw)
    usual = mean(gross)[:, None] + 1e-9
    level = gross / usual
    # Large appliances are mostly heaters, so the ratio falls as the power rises.
    capped = np.minimum(level, quantile(level, 0.75)[:, None])
    known = ~np.isnan(level + q_kvar)
    if known.any(axis=1).sum() < FEWEST_FOR_A_RULE:
        return ReactiveGuess(
            pseudo.USUAL_KVAR_PER_KW * gross, _GUESS_SD * pseudo.USUAL_KVAR_PER_KW * usual
        )
    target, whitening = q_kvar / usual, (1 + level[known]) ** -0.5
    columns = [level[known] * whitening, capped[known] * whitening, whitening]
    products = np.array([[a @ b for b in columns] for a in columns])
    whitened = target[known] * whitening
    scores = [each @ whitened for each in columns]
    per_level, per_capped, constant = np.linalg.solve(products + 1e-6 * np.eye(3), scores)
    guess = per_level * level + per_capped * capped + constant
    own = mean(target * guess) / (mean(np.where(known, guess, np.nan) ** 2) + 1e-12)
    scatter = np.median(robust_sd(target - own[:, None] * guess)[known.any(axis=1)])
    return ReactiveGuess(guess * usual, scatter * usual)
