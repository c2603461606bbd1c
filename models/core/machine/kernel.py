"""A CasADi function as machine code that takes many points at once.

kernel(points, shared, outputs, work, blocks) reads `blocks` blocks of points and writes as many of outputs. A
block has a row of `BLOCK` numbers for each component. `shared` is the same for all, and `work` is scratch.
"""

import ctypes
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array
from extremal.models.core.machine import ir, jit
from extremal.models.core.machine.ir import POINTER, REAL, WHOLE, Code, Memory, Type, Value
from extremal.models.core.translate import ARITHMETIC, Instruction, instructions, operations_in, unsupported

BLOCK = 16
# LLVM takes more than twice as long over a function twice as long, so a long one is cut into such parts.
_PART = 300
# pi / 2 in three parts. The first two are so short that their products with a whole number are exact.
_QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_GREATEST_POWER = 16


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """With the highest first."""
    return reduce(lambda total, c: total * x + c, coefficients[2:], x * coefficients[0] + coefficients[1])


def _sine(quarters: int, x: Value) -> Value:
    """Of x plus so many quarter turns. The C library's would take one point at a time."""
    turns = (x * (2 / math.pi)).apply("rint")
    rest = reduce(lambda left, part: left - turns * part, _QUARTER_TURN, x).at_least(-1.0).at_most(1.0)
    square = rest * rest
    odd, even = ([(-1) ** k / math.factorial(2 * k + i) for k in range(8, 0, -1)] for i in (1, 0))
    sine, cosine = rest + rest * square * _polynomial(square, odd), 1.0 + square * _polynomial(square, even)
    quadrant = (turns := turns + quarters) - 4.0 * (turns * 0.25).apply("floor")
    size = (quadrant.equals(1.0) | quadrant.equals(3.0)).choose(cosine, sine)
    return (quadrant >= 2.0).choose(-size, size)


def _from_c(name: str, *operands: Value) -> Value:
    found = operands[0]
    for i in range(found.type.width):
        found = found.with_lane(i, found.code.outside(name, *(each.lane(i) for each in operands)))
    return found


def _power(x: Value, exponent: float) -> Value:
    """For a multiple of a half."""
    whole, half = divmod(abs(exponent), 1)
    product = reduce(operator.mul, [x] * int(whole) + ([x.apply("sqrt")] if half else []))
    return product if exponent > 0 else 1.0 / product


def _number(truth: Value) -> Value:
    return truth.choose(1.0, 0.0)


_OPERATIONS: dict[str, Callable[..., Value]] = {
    **ARITHMETIC,
    "sq": lambda a: a * a,
    "twice": lambda a: a + a,
    "sqrt": lambda a: a.apply("sqrt"),
    "fabs": abs,
    "floor": lambda a: a.apply("floor"),
    "ceil": lambda a: a.apply("ceil"),
    "copysign": lambda a, b: a.apply("copysign", b),
    "fmin": lambda a, b: a.apply("minnum", b),
    "fmax": lambda a, b: a.apply("maxnum", b),
    "sign": lambda a: (a < 0.0).choose(-1.0, (a > 0.0).choose(1.0, a)),
    "sin": partial(_sine, 0),
    "cos": partial(_sine, 1),
    "lt": lambda a, b: _number(a < b),
    "le": lambda a, b: _number(a <= b),
    "eq": lambda a, b: _number(a.equals(b)),
    "ne": lambda a, b: _number(~a.equals(b)),
    "not": lambda a: _number(a.equals(0.0)),
    "and": lambda a, b: _number(~(a.equals(0.0) | b.equals(0.0))),
    "or": lambda a, b: _number(~(a.equals(0.0) & b.equals(0.0))),
    "if_else_zero": lambda a, b: a.equals(0.0).choose(0.0, b),
    "constpow": partial(_from_c, "pow"),
    **{
        name: partial(_from_c, name)
        for name in (
            *("pow", "exp", "log", "expm1", "log1p", "erf", "hypot", "fmod", "remainder"),
            *("tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        )
    },
}


def _needed_later(parts: Sequence[Sequence[Instruction]]) -> list[set[int]]:
    """For each part, CasADi's registers that the parts after it read."""
    live, found = set[int](), []
    for part in reversed(parts):
        found.append(set(live))
        for name, sources, targets, _ in reversed(part):
            if name != "output":
                live.discard(targets[0])
            if name != "input":
                live.update(sources)
    return found[::-1]


class _Writer:
    """Writes the parts in order. The first `varying` arguments are a point.

    Inputs and constants are fetched where they are used, and never saved.
    """

    def __init__(self, function: ca.Function, varying: int) -> None:
        self._varying, self._vector = varying, Type(REAL, jit.vector_width())
        sizes = [function.nnz_in(i) for i in range(function.n_in())]
        self._inputs = [*[0, *accumulate(sizes[:varying])][:-1], 0, *accumulate(sizes[varying:])]
        self._outputs = [0, *accumulate(function.nnz_out(i) for i in range(function.n_out()))]
        self._given: dict[int, Instruction] = {}

    def part(self, number: int, steps: Sequence[Instruction], needed: set[int]) -> Code:
        code, vector, row = Code(f"part{number}", [POINTER] * 4), self._vector, BLOCK // self._vector.width
        points, _, outputs, work = (Memory(address, vector) for address in code.arguments)
        known, written = dict[int, Value](), set[int]()

        def fetched(register: int) -> Value:
            if (given := self._given.get(register)) is None:
                return work(register)
            if given.name == "const":
                return code.cast(given.constant, vector)
            place = self._inputs[given.sources[0]] + given.sources[1]
            if given.sources[0] < self._varying:
                return points(place * row)
            return code.cast(Memory(code.arguments[1])(place), vector)

        for step in steps:
            name, sources, (target, *within), _ = step
            if name in ("const", "input"):
                self._given[target] = step
                known.pop(target, None)
                written.discard(target)
                continue
            known |= {register: fetched(register) for register in sources if register not in known}
            if name == "output":
                outputs[(self._outputs[target] + within[0]) * row] = known[sources[0]]
                continue
            known[target] = self._operation(step, [known[register] for register in sources])
            self._given.pop(target, None)
            written.add(target)
        for register in sorted(written & needed):
            work[register] = known[register]
        return code

    def _operation(self, step: Instruction, operands: list[Value]) -> Value:
        if step.name in ("pow", "constpow") and (given := self._given.get(step.sources[1])):
            exponent = given.constant
            if 0 < abs(exponent) <= _GREATEST_POWER and (2 * exponent).is_integer():
                return _power(operands[0], exponent)
        return _OPERATIONS[step.name](*operands)


def _module(function: ca.Function, varying: int, steps: Sequence[Instruction]) -> str:
    writer, width = _Writer(function, varying), jit.vector_width()
    cut = [steps[first : first + _PART] for first in range(0, len(steps), _PART)]
    parts = [
        writer.part(number, *each) for number, each in enumerate(zip(cut, _needed_later(cut), strict=True))
    ]
    code = Code("kernel", [*[POINTER] * 4, WHOLE])
    points, shared, outputs, work, blocks = code.arguments
    rows = sum(function.nnz_in(i) for i in range(varying)), function.nnz_out()
    with code.loop(blocks) as block, code.loop(BLOCK // width) as lanes:
        read, written = (
            Memory(address).at(block * (count * BLOCK) + lanes * width)
            for address, count in zip((points, outputs), rows, strict=True)
        )
        for part in parts:
            code.call(part, read, shared, written, work)
    return ir.module([*parts, code])


def require_supported(function: ca.Function) -> None:
    """Raises `UnsupportedOperation` for one that has no machine code here."""
    if unknown := operations_in(function) - {*_OPERATIONS, "const", "input", "output"}:
        raise unsupported(min(unknown))


def kernel(function: ca.Function) -> Callable[[], jit.Compiled]:
    """Its first argument is a point, and the others, stacked, are shared.

    What is returned does the compiling. It touches no symbols, so another thread may call it.
    """
    return partial(
        jit.load, "kernel", [], function.serialize(), lambda: _module(function, 1, [*instructions(function)])
    )


def _general_kernel(function: ca.Function) -> tuple[jit.Compiled, list[float]]:
    """All its arguments are a point. Its constants come back too, and are the shared argument.

    Functions that differ only in their constants then have one kernel.
    """
    steps, numbers, exponents = list(instructions(function)), list[float](), set[int]()
    for k in reversed(range(len(steps))):
        name, sources, targets, number = steps[k]
        if name == "const" and targets[0] not in exponents:
            steps[k] = Instruction("input", [function.n_in(), len(numbers)], targets, 0.0)
            numbers.append(number)
        if name != "output":
            exponents.discard(targets[0])
        if name in ("pow", "constpow"):
            exponents.add(sources[1])
    sizes = [*map(function.nnz_in, range(function.n_in())), *map(function.nnz_out, range(function.n_out()))]
    shape = repr((sizes, [*map(tuple, steps)]))
    return jit.load("kernel", [], shape, lambda: _module(function, function.n_in(), steps)), numbers


def work_size(function: ca.Function) -> int:
    """How many numbers of scratch its kernel needs."""
    return int(function.sz_w()) * jit.vector_width()


class Vectorised:
    """Takes rows of a function's arguments, side by side, to rows of its outputs."""

    def __init__(self, function: ca.Function) -> None:
        require_supported(function)
        self._code, numbers = _general_kernel(function)
        self._run, self.warning = (
            self._code.callable(*[ctypes.c_void_p] * 4, ctypes.c_int64),
            self._code.warning,
        )
        self._numbers, self._outputs, self._work = np.array(numbers), function.nnz_out(), work_size(function)

    def __call__(self, rows: Array) -> Array:
        blocks = -(-len(rows) // BLOCK)
        points = np.ascontiguousarray(np.resize(rows, (blocks, BLOCK, rows.shape[1])).mT, float)
        arrays = points, self._numbers, np.empty((blocks, self._outputs, BLOCK)), np.empty(self._work)
        self._run(*(array.ctypes.data for array in arrays), blocks)
        return arrays[2].mT.reshape(blocks * BLOCK, self._outputs)[: len(rows)]
