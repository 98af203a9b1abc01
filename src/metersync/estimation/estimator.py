"""Branch-current state estimation by weighted least squares."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from metersync._base.arrays import Bools, Floats, Ints
from metersync._base.parallel import in_threads, slices, thread_count
from metersync._base.reuse import reused
from metersync.estimation.measurements import Deviations, Estimate, Fit, Measurements, State
from metersync.estimation.newton import Newton
from metersync.estimation.sparse.blocks import STEPS
from metersync.grid.model import Feeder
from metersync.grid.probes import Probes

Outcome = TypeVar("Outcome")

# Of unknowns' blocks × steps: the quickest batch, empirically, and those worth a thread.
_BLOCKS_PER_BATCH, _BLOCKS_FOR_THREADS = 200_000, 25_000
_BLOCKS_COLD = 50_000  # in a first batch, whose cold start costs an iteration
_NEARLY = 100  # in tolerances: an iteration from here is usually the last
_DIVERGED_PU, _LOST_PU = 1.0, 0.01


class Estimator:
    """Minimises  Σ ((z − h(x)) / σ)²  at each step, by Gauss-Newton.

    The state x is the real and imaginary current in each load's branch, the source voltage, and
    the taps. Zero injections are exact, so these fix every other branch current and each voltage.
    The cost of a step is linear in the size of a radial feeder. It is a variant of the
    branch-current estimator of Wang and Schulz (2004), which the paper uses.
    """

    def __init__(
        self,
        feeder: Feeder,
        probes: Probes | None = None,
        *,
        tolerance_pu: float = 1e-5,
        most_iterations: int = 25,
        left_out: Floats | None = None,
    ) -> None:
        """Iterations stop when no load's voltage would change by more than `tolerance_pu`.

        `left_out` (2, loads) says that each measured voltage lacks this many volts for each kW and
        each kvar of its own load.
        """
        self.feeder, self._tolerance_pu, self._most_iterations = (
            feeder,
            tolerance_pu,
            most_iterations,
        )
        self._left_out = np.zeros((2, len(feeder.loads))) if left_out is None else left_out
        probes = probes or Probes.none()
        self._newton = reused(("newton", feeder, probes.key), lambda: Newton(feeder, probes))
        self._reduction = self._newton.reduction
        self.no_load = self._expanded(self._newton.no_load)

    def states(self, measured: Measurements) -> tuple[State, Bools]:
        """Every step's state, and whether it converged, without variances or residuals."""

        def solve(own: Measurements, start: State) -> tuple[tuple[State, Bools], State]:
            state, _, left_pu, _ = self._approach(own, start, self._tolerance_pu)
            converged = left_pu < self._tolerance_pu
            return (self._expanded(state), converged), state.at(converged)

        states, converged = zip(*self._in_batches(solve, measured, None), strict=True)
        return State.joined(list(states)), np.concatenate(converged)

    def nudged(self, measured: Measurements, start: State) -> State:
        """One linear step from each row of `start`, which fits measurements close to these."""

        def solve(own: Measurements, start: State) -> tuple[State, State]:
            return self._expanded(self._newton.advance(own, start, self._left_out)[0]), start

        return State.joined(self._in_batches(solve, measured, self._shrunk(start)))

    def estimate(self, measured: Measurements, start: State | None = None) -> Estimate:
        """Estimate every step.

        `start` may have a row per step. Otherwise the first steps start from its one row, or from
        the no-load solution, and later ones from the last that converged. A step that does not
        converge is marked in `fit`, and holds the first linear step from its start.
        """

        def solve(own: Measurements, start: State) -> tuple[Estimate, State]:
            found = self._solve(own, start)
            return found, self._shrunk(found.state.at(found.fit.converged))

        parts = self._in_batches(solve, measured, start and self._shrunk(start))
        return Estimate(
            self.feeder,
            State.joined([part.state for part in parts]),
            Deviations.joined([part.sd for part in parts]),
            Fit.joined([part.fit for part in parts]),
        )

    def _in_batches(
        self,
        solve: Callable[[Measurements, State], tuple[Outcome, State]],
        measured: Measurements,
        start: State | None,
    ) -> list[Outcome]:
        """`solve` also returns the reduced states that converged: the last starts the next."""
        steps, newton = len(measured.p_kw), self._newton
        threads = thread_count() if steps * newton.size > _BLOCKS_FOR_THREADS else 1
        most, cold = (max(n // (STEPS * newton.size), 1) for n in (_BLOCKS_PER_BATCH, _BLOCKS_COLD))
        by_step = start if start and len(start.node_v) == steps else None

        def work_through(share: slice) -> list[Outcome]:
            warm, outcomes = start or newton.no_load, []
            second = share.start + (most if start else cold)
            edges = [share.start, *range(second, share.stop, most), share.stop]
            with np.errstate(all="ignore"):  # a diverging step is reported, not warned about
                for first, end in pairwise(edges):
                    batch = slice(STEPS * first, STEPS * end)
                    outcome, good = solve(
                        measured.at(batch), by_step.at(batch) if by_step else warm
                    )
                    warm = good.at(slice(-1, None)) if len(good.node_v) else warm
                    outcomes.append(outcome)
            return outcomes

        rounds = -(-steps // STEPS)  # the solver takes that many steps at once
        shares = slices(rounds, -(-rounds // threads))
        return [outcome for done in in_threads(work_through, shares) for outcome in done]

    def _approach(
        self, measured: Measurements, state: State, near_pu: float
    ) -> tuple[State, Floats, Floats, int]:
        """The state, its last change, the change to come, and the number of iterations."""
        change_pu: Floats = np.zeros(len(measured.p_kw))
        for iteration in range(1, self._most_iterations):
            before_pu, (state, change_pu) = (
                change_pu,
                self._newton.advance(measured, state, self._left_out),
            )
            # One iteration shows no rate. Newton's is quadratic, but that is never relied on.
            first_pu = np.maximum(change_pu**2, self._tolerance_pu)
            left_pu = _still_to_come(change_pu, before_pu) if iteration > 1 else first_pu
            if left_pu[change_pu < _DIVERGED_PU].max(initial=0) < near_pu:
                break
        return state, change_pu, left_pu, iteration

    def _solve(self, measured: Measurements, start: State) -> Estimate:
        def concluded(steps: Ints, state: State, before_pu: Floats, iterations: int) -> Estimate:
            parts = self._newton.conclude(measured.at(steps), self._shrunk(state), self._left_out)
            found = Estimate(self.feeder, *parts)
            found.fit.converged[:] = (
                _still_to_come(found.fit.change_pu, before_pu) < self._tolerance_pu
            )
            found.fit.iterations[:] = iterations
            return found

        every = np.arange(len(measured.p_kw))
        state, change_pu, _, done = self._approach(measured, start, _NEARLY * self._tolerance_pu)
        found = concluded(every, state, change_pu, done + 1)
        fit = found.fit
        for iteration in range(done + 2, self._most_iterations + 1):
            if not len(slow := np.flatnonzero(~fit.converged & (fit.change_pu < _DIVERGED_PU))):
                break
            found.put(slow, concluded(slow, found.state.at(slow), fit.change_pu[slow], iteration))
        if len(lost := np.flatnonzero(~(fit.change_pu < _LOST_PU))):
            again = start.at(lost % len(start.node_v))
            found.put(lost, concluded(lost, again, np.zeros(len(lost)), self._most_iterations))
            fit.converged[lost] = False
        return found

    def _expanded(self, state: State) -> State:
        return replace(state, node_v=self._reduction.expanded(state.node_v))

    def _shrunk(self, state: State) -> State:
        kept = self._reduction.kept
        return (
            state
            if state.node_v.shape[1] == len(kept)
            else replace(state, node_v=state.node_v[:, kept])
        )


def _still_to_come(change_pu: Floats, before_pu: Floats) -> Floats:
    """The next change, if they keep shrinking as they have; with a margin, since they may not."""
    return change_pu * np.minimum(1, 3 * change_pu / np.maximum(before_pu, 1e-300))
