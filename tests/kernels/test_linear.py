"""Dense solves against JAX's own, under every transformation."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from renewal.cli.studies import load_study
from renewal.kernels import linear_solve

RNG = np.random.default_rng(0)
MATRICES, COLUMNS = RNG.normal(size=(3, 4, 4)), RNG.normal(size=(2, 4, 2))


def transformed(solve):
    def total(matrix, given):
        return jnp.sum(jnp.sin(solve(matrix, given[:, 0]))) + jnp.sum(solve(matrix, given) ** 2)

    def function(matrices, columns):
        slopes = jax.vmap(jax.grad(total, (0, 1)), (None, 0))
        curvatures = jax.vmap(jax.hessian(total), (0, None))
        return jax.vmap(slopes, (0, None))(matrices, columns), curvatures(matrices, columns[0])

    return jax.jit(function)


def test_derivatives_of_batches_and_no_batched_call_of_lapack():
    lowered = transformed(linear_solve).lower(MATRICES, COLUMNS)
    found, expected = (
        lowered.compile()(MATRICES, COLUMNS),
        transformed(jnp.linalg.solve)(MATRICES, COLUMNS),
    )
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.asarray(ours) == pytest.approx(np.asarray(theirs), rel=1e-8)
    # Two batched calls at once can wait for each other's threads.
    matrices = re.findall(r"@lapack_.* : \(tensor<(\w+)xf64>", lowered.as_text())
    assert set(matrices) == {"4x4"}


@pytest.mark.parametrize("name", ["imperfect-repair", "sequential-checking", "usage"])
def test_a_batch_of_models_makes_no_batched_call_of_lapack(name):
    model = load_study(name, ["discount_rate=0.05"] * (name != "sequential-checking")).model
    grid, batch = model.plan().refined(-2), jax.tree.map(lambda x: np.stack([x, x]), model)
    text = jax.jit(jax.vmap(lambda one: one.evaluate(grid))).lower(batch).as_text()
    matrices = re.findall(r"@lapack_.* : \(tensor<(\w+)xf64>", text)
    assert {shape.count("x") for shape in matrices} == {1}
