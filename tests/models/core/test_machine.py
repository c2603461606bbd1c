"""Compiled functions against CasADi's interpreter, the compile cache, and the use of cores."""

import os
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest

import extremal
from extremal.models.core.arrays import compiled, evaluate
from extremal.models.core.machine import jit
from extremal.models.core.machine.cores import on_one_core, usable_cores
from extremal.models.core.machine.kernel import _OPERATIONS, Vectorised
from extremal.models.core.translate import operations_in

X = ca.SX.sym("x", 2)
ONE = "sqrt fabs floor ceil sign exp log expm1 log1p erf "
ONE += "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
TWO = "copysign fmin fmax lt le eq ne logic_and logic_or power constpow hypot fmod remainder atan2"


def agree(outputs, rows, **within):
    function = compiled("f", [X], [ca.vertcat(*outputs)])
    assert Vectorised(function)(rows) == pytest.approx(evaluate(function, rows)[0], nan_ok=True, **within)
    return operations_in(function)


def test_every_operation_gives_what_the_interpreter_does():
    a, b = X.elements()
    outputs = [
        *(getattr(ca, name)(a) for name in ONE.split()),
        *(getattr(ca, name)(a, b) for name in TWO.split()),
    ]
    outputs += [
        a + b,
        a - b,
        a * b,
        a / b,
        -a,
        a**2,
        2 * a,
        1 / a,
        ca.logic_not(a),
        ca.if_else(a < b, a, 3.5),
    ]
    outputs += [a**power for power in (-2.5, -1.5, 1.5, 7, 0.3)]
    rows = np.vstack([np.random.default_rng(0).normal(size=(200, 2)), [[0, 0], [0, 1], [1, 1], [2, 0]]])
    assert set(_OPERATIONS) - agree(outputs, rows, rel=2e-15, abs=0) <= {"assign", "twice"}


@pytest.mark.parametrize("size", [1e-9, 1, 1e3, 1e6])
def test_sines_are_exact_to_round_off(size):
    agree(
        [ca.sin(X[0]), ca.cos(X[1])],
        size * np.random.default_rng(1).uniform(-1, 1, (5000, 2)),
        rel=5e-16,
        abs=0,
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_long_random_function_survives_being_cut_into_parts(seed):
    random, terms = np.random.default_rng(seed), X.elements()
    for _ in range(600):
        a, b = (terms[i] for i in random.integers(len(terms), size=2))
        terms.append(
            [ca.sin(a) * b, (a + b) / 2, random.normal() / (1 + a**2), ca.sqrt(1 + a**2) - 1][
                random.integers(4)
            ]
        )
    agree(terms[::3], random.normal(size=(37, 2)), abs=1e-12)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EXTREMAL_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def afresh(factor=3.0):
    """The warning of a function that is loaded as in a new process, and works."""
    for path in [path for path in jit._loaded if path.parent == jit.cache_folder()]:
        del jit._loaded[path]
    function = Vectorised(compiled("f", [X], [factor * X[0] + X[1]]))
    assert function(np.array([[1.0, 2.0]]))[0, 0] == factor + 2
    return function.warning


def test_functions_that_differ_in_a_constant_share_one_file(cache):
    assert afresh(3.0) == afresh(7.0) == ""
    assert len(list(cache.iterdir())) == 1


def test_a_damaged_file_is_reported_and_replaced(cache):
    afresh()
    (file,) = cache.iterdir()
    file.write_bytes(file.read_bytes()[:-40])
    assert f"{cache} held a damaged file" in afresh()
    assert afresh() == ""


def test_the_oldest_files_go_and_no_others(cache, monkeypatch):
    monkeypatch.setattr(jit, "_MOST_FILES", 2)
    cache.mkdir()
    for age, name in enumerate(["notes.code", f"{'a' * 64}.code", f"{'b' * 64}.code"]):
        (cache / name).touch()
        os.utime(cache / name, (age, age))
    afresh()
    assert {path.name[:5] for path in cache.iterdir()} & {"notes", "aaaaa", "bbbbb"} == {"notes", "bbbbb"}


def test_a_cache_that_cannot_be_used_is_named_in_the_result(cache, quick):
    cache.write_text("a file, where the folder should be")
    result = extremal.solve("gto-geo-60N", start_from=quick)
    assert result.status == "verified"
    (warning,) = result.warnings
    assert f"{cache} cannot be written to" in warning and "EXTREMAL_CACHE_DIR" in warning


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs a CPU affinity")
def test_cores_follow_the_affinity():
    code = (
        "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); "
        "from extremal.models.core.machine.cores import usable_cores; print(usable_cores())"
    )
    assert int(subprocess.check_output([sys.executable, "-c", code])) == 1
    with on_one_core():
        assert usable_cores() == 1
    assert usable_cores() == len(os.sched_getaffinity(0))
