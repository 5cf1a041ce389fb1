"""The driver, on a model whose error at each level is known."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import renewal
from renewal.parameters import Rule, number

TRACES = []


class Series(renewal.Model):
    """size × (1 + ratio^level), which tends to size."""

    size: float = number(above=0)
    ratio: float = number(at_least=-1, at_most=1)

    def rules(self):
        yield Rule("size", self.size != 13, "must not be 13")

    def evaluate(self, grid):
        TRACES.append(grid)
        return {"sum": self.size * (1 + self.ratio**grid.level), "never": jnp.inf * jnp.ones(())}


@pytest.mark.parametrize("ratio", [1e-3, 0.05, 0.2, -0.2])
def test_refines_until_the_error_is_met_and_covers(ratio):
    solution = renewal.solve(Series(2.0, ratio))
    value, error = solution["sum"]
    assert abs(value - 2) <= error <= 2e-6
    assert solution["never"] == (np.inf, 0)


@pytest.mark.parametrize("ratio", [0.5, 0.8, 0.9, -0.9])
def test_a_missed_tolerance_raises_with_an_error_that_still_covers(ratio):
    with pytest.raises(renewal.ToleranceError, match=r"not reached.*sum") as caught:
        renewal.solve(Series(2.0, ratio))
    value, error = caught.value.solution["sum"]
    assert abs(value - 2) <= error
    assert not renewal.solve(Series(2.0, ratio), strict=False).converged


def test_coarse_levels_that_agree_by_accident_cost_no_further_level():
    class Accident(renewal.Model):
        def evaluate(self, grid):
            return {"sum": jnp.asarray(1 + (1e-7 if grid.level < 3 else 0.3**grid.level * 1e-6))}

    solution = renewal.solve(Accident())
    assert solution.grid.level == 3
    assert 10 * abs(solution["sum"].value - 1) <= solution["sum"].error


@pytest.mark.parametrize(
    ("exact", "errors", "kinked"),
    [
        (0.63, [4.2e-11, 1.2e-10, 1.1e-10], True),
        (0.022, [1.5e-7, 7.5e-8, 7e-8], True),
        (0.39, [2.2e-10, 1.3e-10, 8.6e-11], False),
        (1.0, [5e-7, 1e-7, 7e-8], False),
        (1.0, [-3e-8, 5.9e-9, 5.2e-9], False),
        (1.0, [2.3e-9, 2.9e-10, 3e-10], False),
        (1e-16, [3.4e-14, 1.2e-14, 9.7e-15], False),
    ],
)
def test_fine_levels_that_agree_by_accident_are_covered(exact, errors, kinked):
    class Plateau(renewal.Model):
        def evaluate(self, grid):
            return {"sum": jnp.asarray(exact + errors[grid.level - 1])}

    value, error = renewal.solve(Plateau(), grid=renewal.Grid(kinked=kinked))["sum"]
    assert abs(value - exact) <= error


def test_relative_tolerance():
    value, error = renewal.solve(Series(1e-12, 0.2), rtol=1e-4)["sum"]
    assert abs(value - 1e-12) <= error <= 1e-16


def test_new_values_do_not_recompile():
    grid = renewal.solve(Series(2.0, 0.01)).grid
    before = len(TRACES)
    renewal.solve(Series(3, 0.011))
    renewal.solve(Series(np.float32(4), jnp.asarray(0.01)), grid=grid)
    assert len(TRACES) == before


def test_grad_can_choose_its_own_grid_but_jit_cannot():
    def total(size):
        return renewal.solve(Series(size, 0.01))["sum"].value ** 2

    assert jax.grad(total)(2.0) == pytest.approx(4.0)
    assert jax.hessian(total)(2.0) == pytest.approx(2.0)
    with pytest.raises(renewal.InputError, match="grid=grid"):
        jax.jit(total)(2.0)


@pytest.mark.parametrize("size", [-1.0, 13.0, np.nan, np.inf])
def test_a_bad_traced_value_gives_nan(size):
    def total(size):
        solution = renewal.solve(Series(size, 0.01), grid=renewal.Grid())
        return solution["sum"].value, solution.converged

    (value, converged), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(size)
    assert np.isnan(value)
    assert np.isnan(slope)
    assert not converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol = 0"),
        ({"rtol": np.nan}, "rtol = nan"),
        ({"results": ["sun"]}, "Did you mean 'sum'"),
        ({"grid": renewal.Grid(level=1)}, "at least 2"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(renewal.InputError, match=message):
        renewal.solve(Series(2.0, 0.01), **options)


def test_32_bit_floats_are_refused_with_the_remedy():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        renewal.solve(Series(2.0, 0.01))


def test_importing_changes_no_setting():
    code = "import jax, renewal; renewal.solve; assert not jax.config.jax_enable_x64"
    subprocess.run([sys.executable, "-c", code], check=True)
