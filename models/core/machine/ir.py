"""Writing a function in LLVM's assembly language, with Python's operators and `with` blocks.

llvmlite's own builder has neither operators nor mixed scalars and vectors, and is too slow for equations of
ten thousand operations.
"""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import NamedTuple, TypeAlias

import numpy as np

from extremal.models.core.arrays import Array

REAL, WHOLE, TRUTH, POINTER = "double", "i64", "i1", "ptr"

Operand: TypeAlias = "Value | float | Array"


class Type(NamedTuple):
    """A scalar, or a vector of `width` of them."""

    kind: str
    width: int = 1

    def __str__(self) -> str:
        return self.kind if self.width == 1 else f"<{self.width} x {self.kind}>"


def _literal(number: float, kind: str) -> str:
    return "0x" + struct.pack(">d", number).hex() if kind == REAL else str(int(number))


class Value:
    """The result of an instruction. In arithmetic a scalar stands for a vector that repeats it."""

    __slots__ = ("code", "name", "type")
    __array_ufunc__ = None

    def __init__(self, code: "Code", type: Type, name: str) -> None:
        self.code, self.type, self.name = code, type, name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def _binary(self, real: str, whole: str, *operands: Operand) -> "Value":
        first, second = self.code.alike(*operands)
        operation = real if first.type.kind == REAL else whole
        kind = TRUTH if "cmp" in operation else first.type.kind
        return self.code.result(Type(kind, first.type.width), f"{operation} {first}, {second.name}")

    def __add__(self, other: Operand) -> "Value":
        return self._binary("fadd contract", "add", self, other)

    def __sub__(self, other: Operand) -> "Value":
        return self._binary("fsub contract", "sub", self, other)

    def __rsub__(self, other: Operand) -> "Value":
        return self._binary("fsub contract", "sub", other, self)

    def __mul__(self, other: Operand) -> "Value":
        return self._binary("fmul contract", "mul", self, other)

    def __truediv__(self, other: Operand) -> "Value":
        return self._binary("fdiv", "sdiv", self, other)

    def __rtruediv__(self, other: Operand) -> "Value":
        return self._binary("fdiv", "sdiv", other, self)

    def __lt__(self, other: Operand) -> "Value":
        return self._binary("fcmp olt", "icmp slt", self, other)

    def __le__(self, other: Operand) -> "Value":
        return self._binary("fcmp ole", "icmp sle", self, other)

    def __gt__(self, other: Operand) -> "Value":
        return self._binary("fcmp ogt", "icmp sgt", self, other)

    def __ge__(self, other: Operand) -> "Value":
        return self._binary("fcmp oge", "icmp sge", self, other)

    def equals(self, other: Operand) -> "Value":
        return self._binary("fcmp oeq", "icmp eq", self, other)

    def __and__(self, other: Operand) -> "Value":
        return self._binary("", "and", self, other)

    def __or__(self, other: Operand) -> "Value":
        return self._binary("", "or", self, other)

    def __invert__(self) -> "Value":
        return self._binary("", "xor", self, 1)

    def __neg__(self) -> "Value":
        return self.code.result(self.type, f"fneg {self}")

    def __abs__(self) -> "Value":
        return self.apply("fabs")

    __radd__, __rmul__ = __add__, __mul__

    def apply(self, intrinsic: str, *others: Operand) -> "Value":
        """One of LLVM's own functions of reals, such as sqrt."""
        operands = self.code.alike(self, *others)
        width = operands[0].type.width
        return self.code.outside(f"llvm.{intrinsic}.{f'v{width}' * (width > 1)}f64", *operands)

    def at_least(self, other: Operand) -> "Value":
        """Not a number stays so, here and in `at_most`."""
        return (self < other).choose(other, self)

    def at_most(self, other: Operand) -> "Value":
        return (self > other).choose(other, self)

    def choose(self, yes: Operand, no: Operand) -> "Value":
        """By this truth."""
        first, second = self.code.alike(yes, no, width=self.type.width)
        return self.code.result(first.type, f"select {self}, {first}, {second}")

    def lane(self, index: int) -> "Value":
        return self.code.result(Type(self.type.kind), f"extractelement {self}, i64 {index}")

    def with_lane(self, index: int, scalar: "Value") -> "Value":
        return self.code.result(self.type, f"insertelement {self}, {scalar}, i64 {index}")

    def sum(self) -> "Value":
        """Of a vector's lanes, by halves."""
        if (half := self.type.width // 2) == 1:
            return self.lane(0) + self.lane(1)
        masks = (", ".join(f"i32 {first + i}" for i in range(half)) for first in (0, half))
        low, high = (
            self.code.result(Type(REAL, half), f"shufflevector {self}, {self}, <{half} x i32> <{mask}>")
            for mask in masks
        )
        return (low + high).sum()


class Memory(NamedTuple):
    """An array of one type. Calling it reads an item, by default the first."""

    address: Value
    type: Type = Type(REAL)

    def at(self, index: Value | int) -> Value:
        place = index if isinstance(index, Value) else f"i64 {index}"
        return self.address.code.result(Type(POINTER), f"getelementptr {self.type}, {self.address}, {place}")

    def __call__(self, index: Value | int = 0) -> Value:
        return self.address.code.result(self.type, f"load {self.type}, {self.at(index)}, align 8")

    def __setitem__(self, index: Value | int, item: Operand) -> None:
        code = self.address.code
        code.lines.append(f"store {code.cast(item, self.type)}, {self.at(index)}, align 8")

    def set(self, item: Operand) -> None:
        self[0] = item


class Code:
    """One function, which returns nothing. `declarations` are those of the outside functions it calls."""

    def __init__(self, name: str, kinds: Sequence[str]) -> None:
        self.name, self.lines = name, list[str]()
        self.arguments = [Value(self, Type(kind), f"%a{i}") for i, kind in enumerate(kinds)]
        self.declarations: dict[str, str] = {}
        self._cells: list[str] = []
        self._numbers = count()

    def __str__(self) -> str:
        head = f"define void @{self.name}({', '.join(map(str, self.arguments))}) nounwind {{"
        return "\n".join([head, *self._cells, *self.lines, "ret void", "}"])

    def result(self, type: Type, instruction: str) -> Value:
        value = Value(self, type, f"%v{next(self._numbers)}")
        self.lines.append(f"{value.name} = {instruction}")
        return value

    def cast(self, operand: Operand, type: Type) -> Value:
        if isinstance(operand, np.ndarray):
            return Value(self, type, f"<{', '.join(f'{REAL} {_literal(x, REAL)}' for x in operand)}>")
        if not isinstance(operand, Value):
            scalar = _literal(operand, type.kind)
            return Value(self, type, scalar if type.width == 1 else f"splat ({type.kind} {scalar})")
        if operand.type == type:
            return operand
        first = Value(self, type, "poison").with_lane(0, operand)
        return self.result(type, f"shufflevector {first}, {first}, <{type.width} x i32> zeroinitializer")

    def alike(self, *operands: Operand, width: int = 1) -> list[Value]:
        """In one type. With no `Value` among them they are reals."""
        kind = REAL
        for each in operands:
            if isinstance(each, Value):
                kind, width = each.type.kind, max(width, each.type.width)
            elif isinstance(each, np.ndarray):
                width = len(each)
        return [self.cast(each, Type(kind, width)) for each in operands]

    def outside(self, name: str, *operands: Value) -> Value:
        """Call a function of reals from LLVM or the C library."""
        type = operands[0].type
        self.declarations[name] = f"declare {type} @{name}({', '.join([str(type)] * len(operands))})"
        return self.result(type, f"call {type} @{name}({', '.join(map(str, operands))})")

    def call(self, function: "Value | Code", *arguments: Value | int) -> None:
        name = function.name if isinstance(function, Value) else f"@{function.name}"
        given = (str(each) if isinstance(each, Value) else f"i64 {each}" for each in arguments)
        self.lines.append(f"call void {name}({', '.join(given)})")

    def cell(self, first: Operand, type: Type | None = None) -> Memory:
        """A variable."""
        type = type or self.alike(first)[0].type
        address = Value(self, Type(POINTER), f"%v{next(self._numbers)}")
        self._cells.append(f"{address.name} = alloca {type}, align 8")
        (memory := Memory(address, type)).set(first)
        return memory

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def _enter(self, label: str) -> None:
        self.lines += [f"br label %{label}", f"{label}:"]

    def go_to(self, label: str, condition: Value | None = None) -> None:
        after = self.label()
        jump = (
            f"br label %{label}" if condition is None else f"br {condition}, label %{label}, label %{after}"
        )
        self.lines += [jump, f"{after}:"]

    @contextmanager
    def block(self) -> Iterator[str]:
        """Gives the label of its end."""
        yield (end := self.label())
        self._enter(end)

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        with self.block() as end:
            self.go_to(end, ~condition)
            yield

    @contextmanager
    def loop(self, stop: Value | int, start: Value | int = 0) -> Iterator[Value]:
        """Gives each index from `start` to just before `stop`."""
        counter, head = self.cell(start, Type(WHOLE)), self.label()
        self._enter(head)
        with self.when((index := counter()) < stop):
            counter.set(index + 1)
            yield index
            self.go_to(head)


def module(functions: Sequence[Code]) -> str:
    declarations = {name: text for code in functions for name, text in code.declarations.items()}
    return "\n".join([*declarations.values(), *map(str, functions)])
