"""Expressions as lines of text, which outlast any version of CasADi and can be read without running code.

A line such as "@4 = mul r @2" applies one operation to operands. An operand is a symbol's name, a number,
or an earlier line's label.
"""

import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence

import casadi as ca

from extremal.models.core.errors import InputError

_UNARY: dict[str, Callable[..., ca.SX]] = {
    "neg": operator.neg,
    "sq": lambda a: a**2,
    "twice": lambda a: 2 * a,
    "inv": lambda a: 1 / a,
    "not": ca.logic_not,
    **{
        name: getattr(ca, name)
        for name in (
            *("sqrt", "exp", "expm1", "log", "log1p", "erf", "erfinv", "fabs", "sign", "floor", "ceil"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        )
    },
}
_BINARY: dict[str, Callable[..., ca.SX]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "and": ca.logic_and,
    "or": ca.logic_or,
    "if_else_zero": lambda test, value: ca.if_else(test, value, 0),
    **{name: getattr(operator, name) for name in ("pow", "lt", "le", "eq", "ne")},
    **{
        name: getattr(ca, name)
        for name in ("atan2", "hypot", "fmin", "fmax", "fmod", "remainder", "copysign")
    },
}
OPERATIONS = _UNARY | _BINARY
_NAMES = {getattr(ca, f"OP_{name.upper()}"): name for name in (*_UNARY, *_BINARY)} | {ca.OP_CONSTPOW: "pow"}
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?([eE][+-]?[0-9]+)?")


class Writer:
    """Gathers the `lines` of expressions in the given symbols. What they share is written once."""

    def __init__(self, symbols: Sequence[ca.SX]) -> None:
        self.lines: list[str] = []
        self._operands: dict[int, str] = {symbol.element_hash(): symbol.name() for symbol in symbols}
        self._labels: dict[str, str] = {}
        # A node's hash is its address, so no node may be freed while its hash is held.
        self._kept: list[ca.SX] = list(symbols)

    def operand(self, key: str, expression: ca.SX) -> str:
        """The operand that stands for the scalar `expression`, which is part of the argument `key`."""
        self._kept.append(expression)
        pending = [expression]
        while pending:
            node = pending.pop()
            if node.element_hash() in self._operands:
                continue
            if node.is_leaf():
                self._operands[node.element_hash()] = self._leaf(key, node)
                continue
            if node.op() not in _NAMES:
                raise InputError(
                    key, "calls a function that has no formula, such as a table or a callback; write it out"
                )
            parts = [node.dep(i) for i in range(node.n_dep())]
            if unknown := [part for part in parts if part.element_hash() not in self._operands]:
                pending += [node, *reversed(unknown)]
                continue
            text = " ".join([_NAMES[node.op()], *(self._operands[part.element_hash()] for part in parts)])
            if text not in self._labels:
                self._labels[text] = f"@{len(self.lines) + 1}"
                self.lines.append(f"{self._labels[text]} = {text}")
            self._operands[node.element_hash()] = self._labels[text]
        return self._operands[expression.element_hash()]

    def _leaf(self, key: str, node: ca.SX) -> str:
        if node.is_symbolic():
            twin = node.name() in self._operands.values()
            raise InputError(
                key,
                f'uses the symbol "{node.name()}", which is not a state, control, parameter or the time'
                + ("; one of those has the same name, but was made apart from it" if twin else ""),
            )
        if not math.isfinite(float(node)):
            raise InputError(key, f"holds the number {float(node)}; every number must be finite")
        return repr(float(node))


class Reader:
    """Rebuilds expressions from `lines`. `constant` gives what stands for each number but an exponent."""

    def __init__(
        self, lines: Sequence[str], symbols: Mapping[str, ca.SX], constant: Callable[[float], ca.SX]
    ) -> None:
        self._known, self._constant = dict(symbols), constant
        for index, line in enumerate(lines):
            key, words = f"graph[{index}]", line.split()
            if len(words) < 4 or not words[0].startswith("@") or words[1] != "=":
                raise InputError(key, 'must be like "@4 = mul r @2": a label, an operation and its operands')
            label, _, name, *operands = words
            if label in self._known:
                raise InputError(key, f"the label {label[:60]} is used twice")
            operation = {1: _UNARY, 2: _BINARY}.get(len(operands), {}).get(name)
            if operation is None:
                raise InputError(key, f'there is no operation "{name[:60]}" of {len(operands)} operands')
            parts = [self.expression(key, word, (name, i) == ("pow", 1)) for i, word in enumerate(operands)]
            self._known[label] = operation(*parts)

    def expression(self, key: str, operand: str, exponent: bool = False) -> ca.SX:
        if operand in self._known:
            return self._known[operand]
        if not (_NUMBER.fullmatch(operand) and math.isfinite(float(operand))):
            raise InputError(
                key, f'"{operand[:60]}" is not a symbol, a finite number or the label of an earlier line'
            )
        return ca.SX(float(operand)) if exponent else self._constant(float(operand))
