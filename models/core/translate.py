"""One walk over a CasADi expression graph, to rewrite it in another library's expressions."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca

from extremal.models.core.errors import Cause, Failure

_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "assign": lambda a: a,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
    "constpow": operator.pow,
    "sq": lambda a: a**2.0,
    "twice": lambda a: 2.0 * a,
    "inv": lambda a: 1.0 / a,
}


class UnsupportedOperation(Failure):
    """The graph holds an operation that the other library lacks."""


def unsupported(name: str) -> UnsupportedOperation:
    return UnsupportedOperation(
        Cause.UNSUPPORTED_OPERATION, f"the equations use the operation '{name}', which cannot be translated"
    )


class Instruction(NamedTuple):
    """Its `sources` and `targets` are registers, or an argument and the place within it."""

    name: str
    sources: list[int]
    targets: list[int]
    constant: float


def operations_in(function: ca.Function) -> set[str]:
    return {_NAMES[number] for number in set(map(function.instruction_id, range(function.n_instructions())))}


def instructions(function: ca.Function) -> Iterator[Instruction]:
    for k in range(function.n_instructions()):
        name = _NAMES[function.instruction_id(k)]
        constant = function.instruction_constant(k) if name == "const" else 0.0
        yield Instruction(name, function.instruction_input(k), function.instruction_output(k), constant)


def translate(
    function: ca.Function,
    inputs: Sequence[Sequence[Any]],
    operations: Mapping[str, Callable[..., Any]],
    constant: Callable[[float], Any] = float,
) -> list[list[Any]]:
    """The nonzeros of each output of the SX `function`, computed on foreign `inputs`.

    Arithmetic uses Python's operators. `operations` supplies the rest under CasADi's names ("sin", "sqrt").
    """
    known = {**ARITHMETIC, **operations}
    work: dict[int, Any] = {}
    outputs: list[list[Any]] = [[None] * function.nnz_out(i) for i in range(function.n_out())]
    for name, sources, targets, number in instructions(function):
        if name == "const":
            work[targets[0]] = constant(number)
        elif name == "input":
            work[targets[0]] = inputs[sources[0]][sources[1]]
        elif name == "output":
            outputs[targets[0]][targets[1]] = work[sources[0]]
        elif name in known:
            work[targets[0]] = known[name](*(work[source] for source in sources))
        else:
            raise unsupported(name)
    return outputs
