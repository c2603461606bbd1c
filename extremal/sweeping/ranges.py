"""A range of values with a step, as `--vary` takes it: 200d..400d:50d, or 2030-01-01..2030-06-01:10d."""

import re
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from extremal.models.core.errors import InputError
from extremal.models.inputs.table import Table
from extremal.models.inputs.units import KINDS, split_value, unit_value
from extremal.sweeping.grid import MOST_POINTS

_RANGE = re.compile(r"([-+.]?\d.*?)\.\.([-+.]?\d.*)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_EXAMPLE = "such as 200d..400d:50d or 2030-01-01..2030-06-01:10d"


def _count(key: str, length: float, step: float) -> int:
    if not step or length / step < 0:
        raise InputError(key, "the step of a range must lead from its first value to its last")
    if length / step >= MOST_POINTS:
        raise InputError(key, f"the range has over {MOST_POINTS:,} values; take a longer step")
    return int(length / step + 1e-9) + 1


def _dates(key: str, first: str, last: str, step: str) -> list[str]:
    begin, end = (Table({key: text}).epoch(key) for text in (first, last))
    assert begin is not None and end is not None
    seconds = Table({key: step}).quantity(key, "time")
    count = _count(key, (end - begin).total_seconds(), seconds)
    dates: list[datetime] = [begin + timedelta(seconds=n * seconds) for n in range(count)]
    return [date.replace(tzinfo=None).isoformat().removesuffix("T00:00:00") for date in dates]


def _ratio(unit: str, wanted: str) -> float:
    for kind in KINDS if unit and wanted and unit != wanted else ():
        try:
            return unit_value(unit, kind) / unit_value(wanted, kind)
        except ValueError:
            continue
    if unit and unit != wanted:
        raise ValueError("its values and its step must be of one kind")
    return 1.0


def _quantities(key: str, *texts: str) -> list[Any]:
    """In the first unit that is given, which also serves a part that has none."""
    try:
        parts = [split_value(text) for text in texts]
        unit = next((unit for _, unit in parts if unit), "")
        first, last, step = (number * _ratio(own, unit) for number, own in parts)
    except ValueError as error:
        raise InputError(key, f"is no range, {_EXAMPLE}: {error}") from None
    # In decimals, so that three steps of 0.1 are 0.3.
    exact = [
        Decimal(repr(first)) + n * Decimal(f"{step:.15g}") for n in range(_count(key, last - first, step))
    ]
    numbers = [int(value) if value == int(value) else float(value) for value in exact]
    return [f"{number} {unit}" for number in numbers] if unit else numbers


def expanded(key: str, value: Any) -> list[Any]:
    """The values of a range, with the last if a step meets it. Anything else stands for itself."""
    if not (isinstance(value, str) and (found := _RANGE.fullmatch(value))) or key.endswith(("name", "file")):
        return [value]
    last, colon, step = found[2].rpartition(":")
    if not colon:
        raise InputError(key, f"a range needs its step after a colon, {_EXAMPLE}")
    return (_dates if _DATE.match(found[1]) else _quantities)(
        key, found[1].strip(), last.strip(), step.strip()
    )
