"""Tables of numbers as CSV files."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import orjson

from extremal.models.core.arrays import Array

_ROWS_AT_A_TIME = 20_000


def text_cell(text: str) -> str:
    """`text` as a cell that a spreadsheet shows and does not run as a formula."""
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") else text


def write_table(path: Path, names: Sequence[str], rows: Array) -> None:
    """Numbers are written with the fewest digits that read back exactly; orjson does that fastest."""
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(map(text_cell, names))
    with path.open("wb") as file:
        file.write(header.getvalue().encode())
        for first in range(0, len(rows), _ROWS_AT_A_TIME):
            part = np.ascontiguousarray(rows[first : first + _ROWS_AT_A_TIME])
            text = orjson.dumps(part.ravel(), option=orjson.OPT_SERIALIZE_NUMPY)
            if not np.isfinite(part).all():
                text = text.replace(b"null", b"nan")
            # Between the brackets, each row's last comma becomes its line end.
            letters = np.frombuffer(text, dtype=np.uint8)[1:].copy()
            letters[np.flatnonzero(letters == ord(","))[len(names) - 1 :: len(names)]] = ord("\n")
            letters[-1] = ord("\n")
            file.write(letters.data)


def read_table(path: Path) -> Array:
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2, encoding="utf-8-sig")
