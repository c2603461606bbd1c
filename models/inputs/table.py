"""One table of a problem file, read key by key with errors that name the key and the cause."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from datetime import UTC, date, datetime, time
from enum import Enum
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import NDArray

from extremal.models.core.errors import InputError
from extremal.models.core.revision import REVISION
from extremal.models.inputs.units import KINDS, split_value, unit_value

SMALLEST_POSITIVE = 1e-30  # below this, powers and reciprocals in the dynamics overflow
_QUOTED_LENGTH = 60  # characters of the user's own text that a message repeats
# Words of the field that are a letter or two from a key.
_OTHER_WORDS = ("latitude", "attitude", "ltdn", "max", "min", "mean", "true", "moon", "sun", "argl")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class _Default(Enum):
    REQUIRED = "required"


_Required = Literal[_Default.REQUIRED]
_REQUIRED: _Required = _Default.REQUIRED


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word most like `word`, if any is close."""
    matches = difflib.get_close_matches(word[:_QUOTED_LENGTH].lower(), list(known), n=1, cutoff=0.5)
    return matches[0] if matches else None


def _edits(typed: str, meant: str) -> int:
    """How many letters are wrong, missing, extra or swapped with the next."""
    rows = [list(range(len(meant) + 1))]
    for i, letter in enumerate(typed, start=1):
        rows.append([i])
        for j, wanted in enumerate(meant, start=1):
            ways = [rows[i - 1][j] + 1, rows[i][j - 1] + 1, rows[i - 1][j - 1] + (letter != wanted)]
            if min(i, j) > 1 and (letter, typed[i - 2]) == (meant[j - 2], wanted):
                ways.append(rows[i - 2][j - 2] + 1)
            rows[i].append(min(ways))
    return rows[-1][-1]


def misspelt(key: str, known: Iterable[str]) -> str | None:
    """The known key of which `key` is a slip of the pen. One that merely looks alike is another quantity."""
    words = re.split("[-_ ]+", key[:_QUOTED_LENGTH].lower())

    def is_slip(typed: str, meant: str) -> bool:
        allowed = 0 if typed in _OTHER_WORDS or len(meant) < 3 else 1 + (len(meant) >= 8)
        return _edits(typed, meant) <= allowed

    for name in known:
        parts = name.split("_")
        if "".join(words) == "".join(parts) or (len(words) == len(parts) and all(map(is_slip, words, parts))):
            return name
    return None


def printable(text: str) -> str:
    """A user's `text` on one line, with spaces for its control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _shown(value: object) -> str:
    if isinstance(value, Mapping):
        return "a table"
    if _is_list(value):
        return "a list"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) and abs(value) > 10**_QUOTED_LENGTH:
        return "a huge number"
    text = str(value)
    text = text if len(text) <= _QUOTED_LENGTH else text[:_QUOTED_LENGTH] + "..."
    return f'"{text}"' if isinstance(value, str) else text


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


class Table:
    """Typed access to a mapping whose keys match in any letter case.

    `path` is the table's dotted name, for messages. Dimensional values come back in SI, or as the bare
    numbers given if `canonical`. A reader called without `default` refuses a missing key. `revision` says
    how a top table's problem is to be stated.
    """

    def __init__(
        self, data: Mapping[str, Any], path: str = "", canonical: bool = False, revision: int = REVISION
    ) -> None:
        self.path, self.revision = path, revision
        self.canonical = canonical
        self._data: dict[str, Any] = {}
        self._aliases: Mapping[str, str] = {}
        self._typed: dict[str, str] = {}
        for key, value in data.items():
            lowered = str(key).lower()
            if lowered in self._data:
                raise self.error(lowered, "is given twice, in different letter case; keep one")
            self._data[lowered] = value

    def error(self, key: str, cause: str) -> InputError:
        """The error to raise about `key`, or about the table itself if `key` is empty."""
        return InputError(self._dotted(key), cause)

    def has(self, key: str) -> bool:
        return key.lower() in self._data

    def raw(self, key: str) -> object:
        """The value as the file gives it, or None."""
        return self._data.get(key.lower())

    def is_list(self, key: str) -> bool:
        return _is_list(self.raw(key))

    def _with(self, data: Mapping[str, Any], **typed: str) -> "Table":
        table = Table(data, self.path, self.canonical, self.revision)
        table._aliases, table._typed = self._aliases, self._typed | typed
        return table

    def without(self, *keys: str) -> "Table":
        return self._with({key: value for key, value in self._data.items() if key not in keys})

    def adding(self, key: str, value: object, typed: str | None = None) -> "Table":
        """With one more value, which messages call `typed` if it stands for another key."""
        return self._with(self._data | {key: value}, **({key: typed} if typed else {}))

    def aliased(self, aliases: Mapping[str, str]) -> "Table":
        """With each of those other names read as the key that it stands for. Messages keep the user's."""
        table = self._with(self._data)
        table._aliases = aliases
        for name in filter(self.has, aliases):
            if table.has(key := aliases[name]):
                raise self.error(name, f"is another name for {table._typed.get(key, key)}; keep one")
            table = table.without(name).adding(key, self._data[name], name)
        return table

    def pair(self, key: str) -> tuple["Table", "Table"]:
        """For a list of two values, a table that holds the first alone and one that holds the second."""
        if len(values := self._data[key]) != 2:
            raise self.error(key, f"must be one value or a pair [low, high]; this list has {len(values)}")
        return self._with({key: values[0]}), self._with({key: values[1]})

    def allow(self, *keys: str) -> None:
        """Refuse every key but these."""
        known = [key.lower() for key in keys]
        for key in self._data:
            if key not in known:
                close = misspelt(
                    key, [*known, *(long for long, short in self._aliases.items() if short in known)]
                )
                advice = f'did you mean "{close}"? ' if close else ""
                choices = f"Known keys: {', '.join(known)}" if known else "This table takes no keys"
                raise self.error(key[:_QUOTED_LENGTH] or '""', f"unknown key; {advice}{choices}")

    def table(self, key: str, required: bool = False) -> "Table":
        """A table within this one; empty if absent."""
        path = self._dotted(key)
        if required and not self.has(key):
            raise self.error(key, f"missing; add a [{path}] table")
        value = self._data.get(key.lower(), {})
        if not isinstance(value, Mapping):
            raise self.error(key, f"must be a table, written [{path}] above its keys, not {_shown(value)}")
        return Table(value, path, self.canonical)

    def tables(self, key: str) -> list["Table"]:
        """A list of tables, or one alone; none if absent."""
        values = self._data.get(key.lower(), [])
        each = {f"{key}[{n}]": value for n, value in enumerate(values if _is_list(values) else [values])}
        for name, value in each.items():
            if not isinstance(value, Mapping):
                raise self.error(
                    name, f"must be a table, written [[{key}]] above its keys, not {_shown(value)}"
                )
        return [Table(value, self._dotted(name), self.canonical) for name, value in each.items()]

    @overload
    def quantity(
        self, key: str, kind: str, default: float | _Required = ..., *, positive: bool = False
    ) -> float: ...
    @overload
    def quantity(self, key: str, kind: str, default: None, *, positive: bool = False) -> float | None: ...
    def quantity(
        self, key: str, kind: str, default: float | _Required | None = _REQUIRED, *, positive: bool = False
    ) -> float | None:
        """One value of a kind named in `units.KINDS`."""
        if default is not _REQUIRED and not self.has(key):
            return default
        return self._convert(key, self._get(key, self._describe(kind)), kind, positive)

    def vector(self, key: str, kind: str, size: int | None = 3) -> NDArray[np.float64]:
        """A list of `size` values, or of one or more if `size` is None."""
        wanted = f"a list of {size or 'one or more'} values, each {self._describe(kind)}"
        values = self._get(key, wanted)
        if not _is_list(values):
            raise self.error(key, f"must be {wanted}, not {_shown(values)}")
        if len(values) == 0 or size not in (None, len(values)):
            raise self.error(key, f"must be {wanted}; it has {len(values)}")
        return np.array([self._convert(f"{key}[{n}]", value, kind, False) for n, value in enumerate(values)])

    def vectors(self, key: str, kind: str) -> NDArray[np.float64]:
        """A list of one or more vectors of three values, as rows."""
        rows = self._get(key, "a list of vectors")
        if not _is_list(rows) or len(rows) == 0:
            raise self.error(key, f"must be a list of vectors, each a list of 3 values, not {_shown(rows)}")
        each = Table({f"{key}[{n}]": row for n, row in enumerate(rows)}, self.path, self.canonical)
        return np.array([each.vector(f"{key}[{n}]", kind) for n in range(len(rows))])

    def interval(self, key: str, kind: str) -> tuple[float, float]:
        """A positive range from a pair; a single value is both of its ends."""
        values = self._get(key, self._describe(kind))
        if not _is_list(values):
            value = self._convert(key, values, kind, True)
            return value, value
        if len(values) != 2:
            raise self.error(key, f"must be one value or a pair [low, high]; this list has {len(values)}")
        low, high = (self._convert(f"{key}[{n}]", value, kind, True) for n, value in enumerate(values))
        if low > high:
            raise self.error(key, "the first value of a range must not exceed the second")
        return low, high

    @overload
    def number(self, key: str, default: float | _Required = ..., *, positive: bool = False) -> float: ...
    @overload
    def number(self, key: str, default: None, *, positive: bool = False) -> float | None: ...
    def number(
        self, key: str, default: float | _Required | None = _REQUIRED, *, positive: bool = False
    ) -> float | None:
        """A finite number with no unit."""
        if default is not _REQUIRED and not self.has(key):
            return default
        return self.quantity(key, "number", positive=positive)

    @overload
    def integer(
        self, key: str, default: int | _Required = ..., *, low: int | None = None, high: int | None = None
    ) -> int: ...
    @overload
    def integer(
        self, key: str, default: None, *, low: int | None = None, high: int | None = None
    ) -> int | None: ...
    def integer(
        self,
        key: str,
        default: int | _Required | None = _REQUIRED,
        *,
        low: int | None = None,
        high: int | None = None,
    ) -> int | None:
        """A whole number from `low` to `high` inclusive."""
        if default is not _REQUIRED and not self.has(key):
            return default
        value = self._convert(key, self._get(key, "a whole number"), "number", False)
        if not value.is_integer():
            raise self.error(key, f"must be a whole number, not {value}")
        if low is not None and value < low:
            raise self.error(key, f"must be at least {low}, not {value:.0f}")
        if high is not None and value > high:
            raise self.error(key, f"must be at most {high}, not {value:.0f}")
        return int(value)

    def flag(self, key: str) -> bool:
        """False if absent."""
        value = self._data.get(key.lower(), False)
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if isinstance(value, str) and value.strip().lower() in _FLAGS:
            return _FLAGS[value.strip().lower()]
        raise self.error(key, f"must be true or false, not {_shown(value)}")

    @overload
    def text(self, key: str, default: str | _Required = ...) -> str: ...
    @overload
    def text(self, key: str, default: None) -> str | None: ...
    def text(self, key: str, default: str | _Required | None = _REQUIRED) -> str | None:
        if default is not _REQUIRED and not self.has(key):
            return default
        value = self._get(key, "text in quotes")
        if not isinstance(value, str):
            raise self.error(key, f"must be text in quotes, not {_shown(value)}")
        return value

    @overload
    def choice(self, key: str, options: Iterable[str], default: str | _Required = ...) -> str: ...
    @overload
    def choice(self, key: str, options: Iterable[str], default: None) -> str | None: ...
    def choice(
        self, key: str, options: Iterable[str], default: str | _Required | None = _REQUIRED
    ) -> str | None:
        """One of `options` as spelled there; letter case, and `_` or a space for `-`, do not matter."""
        if default is not _REQUIRED and not self.has(key):
            return default
        known = {_folded(option): option for option in options}
        wanted = f"one of {', '.join(known.values())}"
        value = self._get(key, wanted)
        if not isinstance(value, str):
            raise self.error(key, f"must be {wanted}, not {_shown(value)}")
        if _folded(value) not in known:
            close = nearest(value, known)
            advice = f'; did you mean "{known[close]}"?' if close else ""
            raise self.error(key, f"{_shown(value)} is not {wanted}{advice}")
        return known[_folded(value)]

    def epoch(self, key: str) -> datetime | None:
        """An instant in UTC, or None if absent. No offset means UTC, and no time of day means midnight."""
        if not self.has(key):
            return None
        given = value = self._data[key.lower()]
        try:
            if isinstance(value, str):
                text = " ".join(value.upper().split()).removesuffix("UTC").removesuffix("GMT").strip()
                value = datetime.fromisoformat(text)
            if isinstance(value, datetime):
                return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)
            if isinstance(value, date):
                return datetime.combine(value, time(), UTC)
        except (ValueError, OverflowError):
            pass
        raise self.error(
            key, f"must be a UTC date, year first, as 2030-03-21 or 2030-03-21T12:00:00Z, not {_shown(given)}"
        )

    def window(self, key: str) -> tuple[datetime, datetime] | None:
        """The first and the last instant of a pair; a single one is both."""
        first, last = (table.epoch(key) for table in (self.pair(key) if self.is_list(key) else (self, self)))
        if first is None or last is None:
            return None
        if first > last:
            raise self.error(key, "the first date of a window must not be after the second")
        return first, last

    def _dotted(self, key: str) -> str:
        return ".".join(part for part in (self.path, self._typed.get(key, key).lower()) if part)

    def _get(self, key: str, wanted: str) -> Any:
        if not self.has(key):
            raise self.error(key, f"missing; give {wanted}")
        return self._data[key.lower()]

    def _is_bare(self, kind: str) -> bool:
        return kind == "number" or (self.canonical and kind != "angle")

    def _describe(self, kind: str) -> str:
        if self._is_bare(kind):
            return "a plain number"
        return f'{KINDS[kind].noun} with its unit, such as "1 {KINDS[kind].usual_unit}"'

    def _convert(self, key: str, value: object, kind: str, positive: bool) -> float:
        try:
            result = self._in_working_units(value, kind)
        except ValueError as cause:
            raise self.error(key, str(cause)) from None
        if abs(result) > KINDS["number" if self._is_bare(kind) else kind].largest:
            raise self.error(
                key, f"{_shown(value)} is too large for {KINDS[kind].noun}; check it and its unit"
            )
        if positive and result <= 0:
            raise self.error(key, f"must be positive, not {_shown(value)}")
        if positive and result < SMALLEST_POSITIVE:
            raise self.error(
                key, f"{_shown(value)} is too small for {KINDS[kind].noun}; check it and its unit"
            )
        return result

    def _in_working_units(self, value: object, kind: str) -> float:
        if isinstance(value, str):
            number, unit = split_value(value)
        elif isinstance(value, numbers.Real) and not isinstance(value, bool):
            try:
                number, unit = float(value), ""
            except OverflowError:
                number, unit = math.inf, ""
        else:
            raise ValueError(f"must be {self._describe(kind)}, not {_shown(value)}")
        if not math.isfinite(number):
            raise ValueError(f"must be finite, not {_shown(value)}")
        if self._is_bare(kind):
            if unit:
                reason = "" if kind == "number" else ' when units = "canonical"'
                raise ValueError(f"must be a plain number with no unit{reason}, not {_shown(value)}")
            return number
        if not unit:
            example = f'"{number:.15g} {KINDS[kind].usual_unit}"'
            raise ValueError(f"{KINDS[kind].noun} needs a unit; write it in quotes, such as {example}")
        return number * unit_value(unit, kind)


def _folded(word: str) -> str:
    return "-".join(word.lower().replace("_", " ").split())
