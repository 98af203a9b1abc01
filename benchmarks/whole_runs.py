"""`metersync run` with the default method, from CSV files to the tables and the report."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from benchmarks.inputs import RunCase, demo_case
from benchmarks.process import COMMAND, Cost, cost_of, median_cost
from benchmarks.table import Row, duration, speed_up

METERS, DAYS = 200, 4
FEWER_METERS, MORE_METERS = 1000, 10_000
_TINY = 10, 1  # meters and days of a run that is nearly all start-up
_MOST_ROUNDS, _ENOUGH_S = 7, 180  # a case is repeated until its runs have taken this long


def cases(options: Namespace) -> Iterator[Row]:
    """Each case, in turns with the baseline if there is one."""
    commands = [COMMAND, options.baseline] if options.baseline else [COMMAND]
    for case in options.cases:
        rounds: list[list[Cost]] = []
        while len(rounds) < _MOST_ROUNDS and sum(c.time_s for r in rounds for c in r) < _ENOUGH_S:
            rounds.append([_run(case, options.format, command) for command in commands])
        ours, *earlier = (median_cost(list(own)) for own in zip(*rounds, strict=True))
        compared = ()
        if earlier:
            compared = f"{_shown(earlier[0])}, the baseline", speed_up(ours[0], earlier[0][0])
        yield Row(f"A whole run of {case.name}", _shown(ours), *compared)


def first_run(options: Namespace) -> Iterator[Row]:
    """With no compiled kernels on disk, and then with those that this run has left."""
    case = options.cases[0]
    _compile_kernels(COMMAND)  # for the bytecode, which installing makes
    with tempfile.TemporaryDirectory() as kernels:
        first, second = (_cost(case, options.format, NUMBA_CACHE_DIR=kernels) for _ in range(2))
    yield Row(
        f"The first run of {case.name} after installing",
        ours=duration(first.time_s),
        other=f"{duration(second.time_s)}, the second run",
        ratio=f"{duration(first.time_s - second.time_s)} more",
    )


def year(options: Namespace) -> Iterator[Row]:
    cost = _run(demo_case(METERS, 365), options.format)
    yield Row(f"A whole run of {METERS} meters for a year", _shown(cost))


def scaling(options: Namespace) -> Iterator[Row]:
    start_up = median_cost([_run(demo_case(*_TINY), options.format) for _ in range(3)])

    def run(meters: int) -> list[Cost]:
        return [_run(demo_case(meters, DAYS), options.format)]

    def net(costs: list[Cost]) -> Cost:
        cost = median_cost(costs)
        return Cost(cost.time_s - start_up.time_s, cost.peak_gb - start_up.peak_gb)

    # The short runs stand on both sides of the long one, since a machine's speed drifts.
    before, long = run(FEWER_METERS) + run(FEWER_METERS), run(MORE_METERS)
    fewer, more = net(before + run(FEWER_METERS) + run(FEWER_METERS)), net(long)
    time, memory = more.time_s / fewer.time_s, more.peak_gb / fewer.peak_gb
    yield Row(
        f"{MORE_METERS:,} meters for {DAYS} days, start-up left out",
        ours=_shown(more),
        other=f"{_shown(fewer)}, {FEWER_METERS:,} meters",
        ratio=f"{time:.1f}× the time, {memory:.1f}× the memory",
    )


def needed_cases(options: Namespace) -> list[RunCase]:
    """Those that the chosen benchmarks run."""
    sizes = [_TINY, (METERS, DAYS)]
    sizes += [(METERS, 365)] * ("year" in options.names)
    sizes += [(FEWER_METERS, DAYS), (MORE_METERS, DAYS)] * ("scaling" in options.names)
    return [*options.cases, *(demo_case(*size) for size in sizes)]


def _run(case: RunCase, table_format: str, command: Path = COMMAND) -> Cost:
    _compile_kernels(command)
    return _cost(case, table_format, command)


@cache
def _compile_kernels(command: Path) -> None:
    _cost(demo_case(METERS, DAYS), "csv", command)


def _cost(case: RunCase, table_format: str, command: Path = COMMAND, **environment: str) -> Cost:
    files = case.files()
    words = [case.master, files.pop("readings"), *(f"--{k}={path}" for k, path in files.items())]
    with tempfile.TemporaryDirectory() as scratch:
        words += f"--out={scratch}/result", f"--format={table_format}"
        return cost_of("run", *words, command=command, **environment)


def _shown(cost: Cost) -> str:
    return f"{duration(cost.time_s)}, {cost.peak_gb:.2f} GB"
