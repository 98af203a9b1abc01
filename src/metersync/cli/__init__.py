"""The `metersync` command: argument parsing and printing only."""

from __future__ import annotations

import io
import sys
from collections.abc import Sequence

from metersync.cli.commands import app
from metersync.cli.process import take_over_process


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command, and exit: 0 when done, 2 for bad input or usage, 1 for anything else."""
    if arguments is None:
        take_over_process(*sys.argv[1:2])
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the locale lacks
        if sys.stdout.encoding == "ascii":  # as under LC_ALL=C, which says nothing of the terminal
            sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
        else:
            sys.stdout.reconfigure(errors="backslashreplace")
    app(arguments, prog_name="metersync")
