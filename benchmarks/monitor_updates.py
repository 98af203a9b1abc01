"""A `Monitor`'s updates of one step each, once it holds nearly all of a case's readings.

Run as a script, this times the metersync that its interpreter has, by the public interface alone.
"""

import json
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from itertools import pairwise
from statistics import mean, median
from time import perf_counter

UPDATES = 72  # which hold three reviews, at 15 minutes a step


def rows(options: Namespace) -> Iterator[object]:
    from benchmarks.table import Row, duration  # the baseline's interpreter runs without these

    case = options.cases[0]
    files = {name: str(path) for name, path in case.files().items()}

    def timed(python: object) -> dict[str, float]:
        words = [python, "-P", __file__, case.master, json.dumps(files)]
        return json.loads(subprocess.run(words, stdout=subprocess.PIPE, check=True).stdout)

    ours = timed(sys.executable)
    earlier = options.baseline and timed(options.baseline.with_name("python"))
    for kind, time_s in ours.items():
        work = f"A monitor's update on {case.name}, {kind}"
        if earlier:
            yield Row.race(work, time_s, "the baseline", earlier[kind])
        else:
            yield Row(work, duration(time_s))


def update_seconds(master: str, files: dict[str, str]) -> dict[str, float]:
    import pandas as pd

    from metersync import Monitor

    tables = [
        pd.read_csv(files[name], dtype={"meter": str}, parse_dates=["timestamp"])
        for name in ("readings", "sensors")
        if name in files
    ]
    stamps = sorted(tables[0]["timestamp"].unique())[-UPDATES - 1 :]
    monitor = Monitor(master, meters=files.get("meters"))
    monitor.update(*(table[table["timestamp"] <= stamps[0]] for table in tables))
    times_s: dict[bool, list[float]] = {False: [], True: []}
    for before, now in pairwise(stamps):
        news = [table[table["timestamp"].between(before, now, "right")] for table in tables]
        start = perf_counter()
        result = monitor.update(*news)
        time_s = perf_counter() - start
        if result:  # a review revises the whole window, and any other update a few hours
            times_s[result.summary["readings"]["steps"] > UPDATES].append(time_s)
    return {
        "one step": median(times_s[False]),
        "one step, on average": mean(times_s[False]),
        "with a review": median(times_s[True]),
    }


if __name__ == "__main__":
    print(json.dumps(update_seconds(sys.argv[1], json.loads(sys.argv[2]))))
