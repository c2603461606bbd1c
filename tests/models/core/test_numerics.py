"""The small numerical tools that every stage shares."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from extremal.files.tables import read_table, write_table
from extremal.indirect.integrate.midpoint import EIGHTH_ORDER, SIXTH_ORDER, extrapolated
from extremal.models.core.arrays import compiled, evaluate


@pytest.mark.parametrize(("substeps", "order"), [(SIXTH_ORDER, 6), (EIGHTH_ORDER, 8)])
def test_the_extrapolated_midpoint_rule_has_its_order(substeps, order):
    def error(step):
        # y' = t y from t = 1, which y = exp(t^2 / 2) solves. No terms of its error cancel.
        end = extrapolated(lambda y, x: step * y * (1 + step * x), ca.SX(np.exp(0.5)), substeps)
        return abs(float(end) - np.exp((1 + step) ** 2 / 2))

    assert np.log2(error(0.2) / error(0.1)) == pytest.approx(order + 1, abs=0.6)


@pytest.mark.parametrize("count", [1, 2, 1024, 1025, 2500])
def test_every_row_is_evaluated_whatever_the_blocks_and_threads(count):
    x, shared = ca.SX.sym("x", 2), ca.SX.sym("shared")
    function = compiled("long", [x, shared], [sum(ca.sin(k * x + shared) for k in range(100))])
    rows = np.random.default_rng(count).normal(size=(count, 2))
    expected = sum(np.sin(k * rows + 0.5) for k in range(100))
    assert_allclose(evaluate(function, rows, [0.5])[0], expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (5, 1), (1, 4), (20_003, 3)])
def test_a_table_reads_back_exactly(tmp_path, shape):
    random = np.random.default_rng(0)
    rows = random.normal(size=shape) * 10.0 ** random.integers(-200, 200, shape)
    rows[-1, -1] = np.nan
    write_table(tmp_path / "table.csv", list("abcd"[: shape[1]]), rows)
    assert_array_equal(read_table(tmp_path / "table.csv"), rows)
