"""Seeded random programs: the interpreter against JAX, and against our own machine code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from renewal._programs import compiled, program
from renewal._programs._interpreter import Routine
from renewal._programs._steps import Steps

MODES = ("clip", "fill", "drop")


def axis_of(rng, x):
    return int(rng.integers(x.ndim))


def indices(rng, x, count):
    """Some are negative or out of bounds. They depend on x, so that they are not folded."""
    return rng.integers(-6, 7, count) + (x.ravel()[0] > 1e9)


def padded(rng, x):
    return lax.pad(x, 0.5, [(int(rng.integers(2)), -int(n > 2), int(n < 3)) for n in x.shape])


def scattered(rng, x):
    at = x.at[:, indices(rng, x, 3)] if x.ndim > 1 else x.at[indices(rng, x, 3)]
    return getattr(at, rng.choice(["add", "set"]))(x.ravel()[-1], mode=str(rng.choice(MODES)))


def windowed(rng, x):
    sizes = [int(rng.integers(1, n + 1)) for n in x.shape]
    part = lax.dynamic_slice(x, indices(rng, x, x.ndim), sizes)
    return lax.dynamic_update_slice(x, -part, indices(rng, x, x.ndim))


def looped(rng, x):
    def turn(total, row):
        return total / 2 + row, lax.cond(row.sum() > 0.1, jnp.sin, jnp.negative, total)

    return lax.scan(turn, x[0], x, reverse=bool(rng.integers(2)))[1]


MOVES = [
    lambda rng, x: x.transpose(rng.permutation(x.ndim)),
    lambda rng, x: jnp.flip(x, axis_of(rng, x))[:: int(rng.integers(1, 3))],
    lambda rng, x: x.reshape(-1, x.shape[0]),
    lambda rng, x: jnp.stack([x, 2 * x], axis_of(rng, x)) if x.size < 200 else x[:1],
    lambda rng, x: jnp.concatenate([x, x[:1] - 1]),
    lambda rng, x: (
        x + getattr(x, rng.choice(["sum", "max", "min"]))(axis_of(rng, x), keepdims=True)
    ),
    lambda rng, x: [lax.cumsum, lax.cummin][rng.integers(2)](
        x, axis_of(rng, x), rng.random() < 0.5
    ),
    lambda rng, x: jnp.take(x, indices(rng, x, 3), axis_of(rng, x), mode="fill", fill_value=2),
    lambda rng, x: jnp.take(x, indices(rng, x, 4), axis_of(rng, x), mode="clip"),
    lambda rng, x: jax.vmap(lambda row, at: jnp.roll(row, at))(x, indices(rng, x, len(x))),
    lambda rng, x: jnp.sort(x, axis_of(rng, x)),
    lambda rng, x: jnp.tensordot(x, jnp.tanh(x), [[*range(1, x.ndim)]] * 2)[:6, :6],
    lambda rng, x: jnp.where(x > 0.123, jnp.log1p(abs(x)), jnp.cos(x) ** int(rng.integers(5))),
    lambda rng, x: jax.grad(lambda y: jnp.sin(windowed(rng, y)).sum())(x),
    padded,
    scattered,
    windowed,
    looped,
]


@pytest.mark.parametrize("seed", range(4))
def test_the_interpreter_gives_what_jax_gives(seed):
    def chains(start):
        rng, found = np.random.default_rng(seed), []
        for order in rng.permutation(len(MOVES)).reshape(3, -1):
            x = start
            for move in order:
                found.append(x := MOVES[move](rng, x))
        return found

    start = np.random.default_rng(seed).normal(size=(3, 4, 2))
    traced = jax.jit(chains).trace(start)
    found = Routine(Steps.of(traced)).run([start])
    for ours, theirs in zip(found, traced.lower().compile()(start), strict=True):
        np.testing.assert_allclose(ours, np.asarray(theirs), 1e-10, 1e-12, strict=True)


def both_ways(function, *given):
    first = program(function)(*given)
    with compiled():
        return first, program(function)(*given)


def formula(rng, x, y, depth):
    if not depth:
        return [x, y, x, int(rng.integers(1, 30)) / 10][rng.integers(4)]
    left, right = formula(rng, x, y, depth - 1), formula(rng, x, y, rng.integers(depth))
    return [jnp.add, jnp.subtract, jnp.multiply, jnp.divide][rng.integers(4)](left, right)


@pytest.mark.parametrize("in_a_loop", [False, True])
def test_jumps_in_round_numbers_fall_as_in_numpy_however_they_are_run(in_a_loop):
    def jumps(x, y):
        rng = np.random.default_rng(0)
        values = [
            x / 0.1,
            x**3 - y,
            x / y.min(),
            jnp.full_like(x, x.min() * 7) / y.min(),
            *(formula(rng, x, y, 3) for _ in range(25)),
        ]
        return [(jnp.floor(value), value >= y) for value in values]

    def looping(x, y):
        return lax.map(lambda pair: jumps(*pair), (x, y))

    x, y = np.meshgrid(np.arange(1, 41) / 10, np.arange(1, 41) / 10)
    for shape in [(40, 40)] if in_a_loop else [(40, 40), (1600,), (40, 1, 40)]:
        given = x.reshape(shape), y.reshape(shape)
        first, later = both_ways(looping if in_a_loop else jumps, *given)
        np.testing.assert_equal(first, later)
        np.testing.assert_equal(later[0][0], np.floor(given[0] / 0.1))


def test_a_tie_that_rests_on_a_function_or_a_sum_has_one_answer():
    whole = np.arange(2.0, 60)
    for function, given in (
        (lambda x: jnp.floor(jnp.exp(x)), np.log(whole)),
        (lambda x: jnp.exp(x) >= whole, np.log(whole)),
        (lambda x: jnp.ceil(x.sum(1)), np.tri(60, 600, 0).repeat(10, 1)[:, :600] / 10),
    ):
        np.testing.assert_equal(*both_ways(function, given))


def test_overflow_has_one_answer():
    def function(x):
        return (x < 5) * jnp.exp(x), jnp.exp(x) * jnp.exp(-x), jnp.log(jnp.exp(x))

    for found in both_ways(function, np.array([0.0, 800.0])):
        np.testing.assert_equal(found, ([1, 0], [1, np.nan], [0, np.inf]))


def test_a_jump_after_a_loop_or_in_its_next_turn():
    def function(x):
        inside = lax.scan(lambda y, _: (y / 0.1, jnp.floor(y)), x, length=2)[1]
        return inside[1], jnp.floor(lax.map(lambda row: row / 0.1, x))

    x = np.arange(1, 41).reshape(4, 10) / 10
    with compiled():
        np.testing.assert_equal(program(function)(x), (np.floor(x / 0.1),) * 2)
