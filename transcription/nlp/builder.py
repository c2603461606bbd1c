"""Assembling a `Program` piece by piece."""

import numpy as np
from numpy.typing import ArrayLike

from extremal.models.core.arrays import Array, Indices
from extremal.transcription.nlp.program import Block, Linear, Program


class ProgramBuilder:
    """Hands out the indices of new unknowns and constraints, and gathers the terms that use them."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.linear: list[Linear] = []
        self._unknowns: list[Array] = []
        self._ranges: list[Array] = []

    def add_unknowns(self, start: Array, lower: ArrayLike, upper: ArrayLike) -> Indices:
        first = sum(part.shape[1] for part in self._unknowns)
        self._unknowns.append(np.array([part.ravel() for part in np.broadcast_arrays(start, lower, upper)]))
        return np.arange(first, first + start.size).reshape(start.shape)

    def add_rows(self, shape: tuple[int, int], floor: ArrayLike) -> Indices:
        """Constraints between `floor` and 0."""
        first = sum(part.shape[1] for part in self._ranges)
        self._ranges.append(np.array([np.broadcast_to(floor, shape).ravel(), np.zeros(shape).ravel()]))
        return np.arange(first, first + shape[0] * shape[1]).reshape(shape)

    def program(self) -> Program:
        linear = Linear(*map(np.concatenate, zip(*self.linear, strict=True)))
        return Program(self.blocks, linear, *np.hstack(self._unknowns), *np.hstack(self._ranges))
