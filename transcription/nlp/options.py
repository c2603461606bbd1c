"""The user's IPOPT options, checked against IPOPT's own list and then tried on a program of one unknown."""

import contextlib
import io
import math
import numbers
import os
import re
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.core.arrays import compiled
from extremal.models.core.errors import InputError
from extremal.models.core.monitor import Monitor
from extremal.models.inputs.table import nearest
from extremal.transcription.nlp import ipopt
from extremal.transcription.nlp.program import OBJECTIVE, Backend, Block, IpoptOptions, Linear, Program

_QUIET: IpoptOptions = {"print_level": 0, "sb": "yes", "option_file_name": ""}
_LARGEST_INTEGER = 2**31 - 1
_KINDS = {"real": "a number", "integer": "a whole number", "string": "text"}


class _Option(NamedTuple):
    """`kind` is real, integer or string. `valid` is its range or its choices, in words."""

    kind: str
    valid: str = ""


def _trial(backend: Backend, options: IpoptOptions) -> tuple[bool, str]:
    """Whether IPOPT starts with these options, and what it printed through Python."""
    x, nothing, first = ca.SX.sym("x"), ca.SX.sym("nothing", 0), np.zeros(1, dtype=np.int64)
    square = compiled("square", [x, nothing, ca.SX.sym("constants")], [x**2])
    one = np.ones(1)
    block = Block(square, first[None], np.zeros((1, 0)), np.array([[OBJECTIVE]]), one)
    program = Program([block], Linear(first, first, one), one, -2 * one, 2 * one, one, one)
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(printed):
        try:
            accepted = backend(program, {**_QUIET, **options}, Monitor()).status != "Invalid_Option"
        except (RuntimeError, TypeError):
            accepted = False
    return accepted, printed.getvalue()


@cache
def _known() -> dict[str, _Option]:
    """IPOPT gives its list of options only as a printed manual, which leaves out the banner's switch."""
    asking: IpoptOptions = {
        "print_options_documentation": "yes",
        "print_options_mode": "doxygen",
        "print_level": 3,
    }
    manual = _trial(ipopt.solve, {**asking, "print_advanced_options": "yes"})[1]
    known = {"sb": _Option("string", "yes or no")}
    for name, text in re.findall(r"\\anchor OPT_(\w+)(.*?)</blockquote>", manual, re.DOTALL):
        if ranged := re.search(r"for this (real|integer) option is (.*?) and its default", text):
            plain = ranged[2].replace("&le;", "<=").replace("<sup>", "^").replace("</sup>", "")
            known[name] = _Option(ranged[1], plain)
        else:
            choices = text.partition("Possible values:")[2]
            known[name] = _Option(
                "string", ", ".join(re.findall(r"^ - ([^:\n]+)", choices, re.M)) or choices.strip()
            )
    return known


def _typed(key: str, value: object, kind: str) -> str | int | float:
    if kind == "string":
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, str | os.PathLike):
            return os.fspath(value)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            number = float(value)
            if kind == "real" and not math.isnan(number):
                return number
            if number.is_integer() and abs(number) <= _LARGEST_INTEGER:
                return int(number)
    raise InputError(key, f"must be {_KINDS[kind]}, not {repr(value)[:60]}")


def checked_options(options: IpoptOptions, backend: Backend) -> IpoptOptions:
    """`options`, each in the type that IPOPT wants. Raises `InputError` for one that `backend` refuses."""
    if not isinstance(options, Mapping):
        raise InputError("ipopt", 'must be a dict of IPOPT options, such as {"max_iter": 500}')
    checked: dict[str, str | int | float] = {}
    for name, value in options.items():
        key, option = f"ipopt.{str(name)[:60]}", _known().get(name)
        if option is None:
            close = nearest(str(name), _known())
            raise InputError(
                key, "IPOPT has no such option" + (f'; did you mean "{close}"?' if close else "")
            )
        checked[name] = _typed(key, value, option.kind)
        if name == "output_file" and not os.access(os.path.dirname(str(value)) or ".", os.W_OK):
            raise InputError(key, "is not in a folder that can be written to")
    # A trial must not write the user's log or print the manual. Options are tried together, since one may
    # name the library that another needs.
    tried = {n: v for n, v in checked.items() if n not in ("output_file", "print_options_documentation")}
    if tried and not _trial(backend, tried)[0]:
        bad = next((n for n, v in tried.items() if not _trial(backend, {n: v})[0]), None)
        if bad is None:
            raise InputError("ipopt", f"IPOPT refuses these options together: {', '.join(tried)}")
        valid = _known()[bad].valid
        raise InputError(
            f"ipopt.{bad}",
            f"{repr(tried[bad])[:60]} is not valid, or not part of this back end's IPOPT"
            + (f"; its manual allows {valid}" if valid else ""),
        )
    return checked
