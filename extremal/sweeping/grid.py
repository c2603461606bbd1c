"""The points of a sweep: every combination of the values of its keys."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from extremal.files.problem import read_problem
from extremal.models.catalogue import mission_of
from extremal.models.core.arrays import Array
from extremal.models.core.errors import InputError
from extremal.models.inputs.table import Table
from extremal.models.inputs.units import KINDS, split_value, unit_value
from extremal.sweeping.keys import full_key, overlap, with_values

# Each point has a folder, and the table is rewritten after each; beyond this a slip is the likelier cause.
MOST_POINTS = 10_000

Point = tuple[int, ...]  # which value each key has


def value_text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(value_text, value))}]"
    if isinstance(value, date):
        return value.isoformat()
    return str(value).lower() if isinstance(value, bool) else str(value)


class Measured(NamedTuple):
    """Values as numbers in SI, and the unit that the first was given in, with its size."""

    numbers: Array
    unit: str
    size: float


@dataclass(frozen=True, eq=False)
class Axis:
    """One dotted key and its values, as given."""

    key: str
    values: Sequence[Any]

    @cached_property
    def measured(self) -> Measured | None:
        """None unless the values are all numbers, or all quantities of one kind."""
        try:
            pairs = [split_value(value_text(value)) for value in self.values]
        except ValueError:
            return None
        for kind in KINDS:
            with suppress(ValueError):
                sizes = [unit_value(unit, kind) if unit else 1.0 for _, unit in pairs]
                return Measured(np.array([number for number, _ in pairs]) * sizes, pairs[0][1], sizes[0])
        return None

    @cached_property
    def dates(self) -> list[Any] | None:
        if not self.key.endswith(("epoch", ".date")) or any(isinstance(value, list) for value in self.values):
            return None
        return [Table({"epoch": value}).epoch("epoch") for value in self.values]

    @cached_property
    def ranks(self) -> list[int]:
        """The place of each value in increasing order, or as given if they have no order."""
        sizes = self.dates or (self.measured.numbers if self.measured else range(len(self.values)))
        return list(np.argsort(np.argsort(np.array(sizes), kind="stable")).tolist())


@dataclass(frozen=True, eq=False)
class Grid:
    problem: Mapping[str, Any]
    axes: Sequence[Axis]

    @cached_property
    def points(self) -> list[Point]:
        """The last key changes fastest."""
        return list(product(*(range(len(axis.values)) for axis in self.axes)))

    @cached_property
    def canonical(self) -> bool:
        """Of the first valid point; a model may be canonical without the problem saying so."""
        for point in self.points:
            with suppress(InputError):
                return mission_of(self.problem_at(point)).units.canonical
        return False

    def values(self, point: Point) -> dict[str, Any]:
        return {axis.key: axis.values[i] for axis, i in zip(self.axes, point, strict=True)}

    def label(self, point: Point) -> str:
        return ", ".join(f"{key} = {value_text(value)}" for key, value in self.values(point).items())

    def problem_at(self, point: Point) -> dict[str, Any]:
        return with_values(self.problem, self.values(point))

    def place(self, point: Point) -> list[int]:
        """Coordinates in which neighbours are one apart."""
        return [axis.ranks[i] for axis, i in zip(self.axes, point, strict=True)]


def _axis(problem: Mapping[str, Any], key: str, given: object) -> Axis:
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise InputError(str(key), 'needs a list of values, such as ["20 mN", "22 mN"]')
    values = read_problem({str(key): list(given)})[str(key).lower()]
    if not values:
        raise InputError(str(key), "has no values")
    key, seen = full_key(problem, key, values[0]), set()
    for text in map(value_text, values):
        if text in seen:
            raise InputError(key, f"has the value {text[:60]} twice")
        seen.add(text)
    return Axis(key, values)


def _refuse_bad_values(grid: Grid, averaged: bool) -> None:
    """Refuse a value with which no point is a valid problem. One bad combination is only a refused point."""
    errors: dict[Point, InputError | None] = {}

    def valid(point: Point) -> bool:
        if point not in errors:
            try:
                if mission_of(grid.problem_at(point)).mean_guesses is None and averaged:
                    raise InputError("transcription", "this model has no averaged form; use auto or full")
                errors[point] = None
            except InputError as error:
                errors[point] = InputError(error.key, f"{error.cause} (with {grid.label(point)[:200]})")
        return errors[point] is None

    for number, axis in enumerate(grid.axes):
        for index in range(len(axis.values)):
            points = [point for point in grid.points if point[number] == index]
            if not any(map(valid, points)) and (error := errors[points[0]]):
                raise error


def read_grid(problem: Mapping[str, Any], vary: Mapping[str, Sequence[Any]], averaged: bool = False) -> Grid:
    """Raises `InputError` for a bad key or value. `averaged` says that the averaged form is asked for."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("vary", 'needs a key and its values, such as {"thrust": ["20 mN", "22 mN"]}')
    axes = [_axis(problem, key, values) for key, values in vary.items()]
    for first, second in combinations(axes, 2):
        if overlap(first.key, second.key):
            raise InputError(second.key, "is varied twice; give all its values in one list")
    if (count := math.prod(len(axis.values) for axis in axes)) > MOST_POINTS:
        raise InputError("vary", f"makes {count:,} points; the limit is {MOST_POINTS:,}")
    grid = Grid(problem, axes)
    _refuse_bad_values(grid, averaged)
    return grid
