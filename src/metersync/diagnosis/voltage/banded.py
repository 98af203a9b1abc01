"""Solve positive definite systems with a narrow band, by L D Lᵀ.

LAPACK makes a call for each row of such a band, which costs several times the arithmetic.
"""

from __future__ import annotations

from metersync._base.arrays import Floats
from metersync._base.compiled import compiled
from metersync._base.lanes import load_row, store_row

SYSTEMS = 4  # that are solved side by side, each in its own lane


@compiled
def solve_banded(band: Floats, x: Floats) -> None:
    """Replace the right-hand sides `x` (rows, systems) by the solutions.

    `band` (rows × width, systems) holds each row of the matrices from its diagonal on, and is
    overwritten.
    """
    size, width = len(x), len(band) // len(x)
    for j in range(size):
        row, own = j * width, load_row(x, j)
        per_pivot = 1.0 / load_row(band, row)
        store_row(band, row, per_pivot)
        for i in range(1, min(width, size - j)):
            factor, below = load_row(band, row + i) * per_pivot, row + i * width
            store_row(x, j + i, load_row(x, j + i) - factor * own)
            for k in range(width - i):
                above = load_row(band, row + i + k)
                store_row(band, below + k, load_row(band, below + k) - factor * above)
    for j in range(size - 1, -1, -1):
        row, own = j * width, load_row(x, j)
        for i in range(min(width, size - j) - 1, 0, -1):
            own -= load_row(band, row + i) * load_row(x, j + i)
        store_row(x, j, own * load_row(band, row))
