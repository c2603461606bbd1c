"""The structure of a solution: its arcs, and what holds the control on each."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple


class Level(IntEnum):
    """Where a control in which the rates are linear stands. Only a constraint or a singular arc can hold it
    between its bounds.
    """

    LOWER = 0
    UPPER = 1
    BETWEEN = 2


class Mode(NamedTuple):
    """What is fixed along an arc. The control law decides all the rest as it goes.

    `levels` pairs components of the control with their levels. `boundary` are the path constraints that
    hold with equality, by index. `sides` has one entry for each of the phase's discontinuities.
    """

    levels: tuple[tuple[int, Level], ...] = ()
    boundary: tuple[int, ...] = ()
    sides: tuple[bool, ...] = ()

    @property
    def between(self) -> list[int]:
        return [component for component, level in self.levels if level == Level.BETWEEN]


FREE = Mode()


class Structure(NamedTuple):
    """Of one phase: each arc's mode, and the values of s at the junctions between them.

    `touched` are the path constraints that the path may touch at single points.
    """

    modes: Sequence[Mode] = (FREE,)
    junctions: Sequence[float] = ()
    touched: tuple[int, ...] = ()

    @property
    def pattern(self) -> tuple[object, ...]:
        """All but the places of the junctions."""
        return tuple(self.modes), self.touched
