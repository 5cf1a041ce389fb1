"""The interpreter and the rewriting against the plain compiler, on operations and whole models."""

import inspect
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special

from renewal._programs import _compiler
from renewal._programs._interpreter import Routine
from renewal._programs._operations import _ELEMENTWISE, _SPECIAL, Unsuited, operation
from renewal._programs._rewriting import rewritten
from renewal._programs._steps import Steps
from renewal.cli.studies import load_study
from renewal.models import MODEL_NAMES

RNG = np.random.default_rng(0)
EDGES = np.array([0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.5, 1e-30, 1e30, np.inf, -np.inf, np.nan])
CUBE, SQUARES = RNG.normal(size=(3, 4, 5)), RNG.normal(size=(2, 5, 5))
INDICES = np.array([2, -1, 0, 7, 2, -9])


def routine_of(traced):
    return Routine(Steps.of(traced))


def compiled(function, given):
    return _compiler.compiling(function.trace(*given), given, None, jax.devices()[0], True).result()


def assert_agrees(function, *arguments, rtol=1e-12):
    traced = jax.jit(function).trace(*arguments)
    routine = pickle.loads(pickle.dumps(routine_of(traced)))
    found = routine.run([np.asarray(leaf) for leaf in jax.tree.leaves(arguments)])
    expected = jax.tree.leaves(traced.lower().compile()(*arguments))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, np.asarray(theirs), rtol=rtol, atol=1e-300, strict=True)


def test_every_elementwise_operation_at_the_edges():
    def all_of_them(x, y):
        found = []
        for name in {*_ELEMENTWISE, *_SPECIAL} - {"add_any", "polygamma"}:
            is_logical = name in ("and", "or", "xor", "not")
            function = getattr(lax, "bitwise_" * is_logical + name)
            count = 1 + ("y" in inspect.signature(function).parameters)
            given = [x > 0, y < 1] if is_logical else [x, y]
            # At a pole the sign of the infinity, or a NaN in its place, is a matter of convention.
            if name in ("lgamma", "digamma", "exp2"):
                given = [jnp.where((x > 0) & (x < 10), x, 0.25)]
            found.append(function(*given[:count]))
        return found

    pairs = np.reshape(np.meshgrid(EDGES, EDGES), (2, -1))
    assert_agrees(all_of_them, *pairs)
    # NumPy has other code for scalars. It takes a root for the power 0.5, which differs at −∞.
    pairs = pairs[:, (pairs[0] > -np.inf) | (pairs[1] != 0.5)]
    assert_agrees(lambda pairs: lax.map(lambda pair: all_of_them(*pair), pairs), pairs.T)


def scatters(x, at):
    new = jnp.arange(6.0)[:, None, None] + x[0][None]
    modes = ("clip", "drop")
    added = [x.at[at].add(new, mode=mode) for mode in modes]
    return added, x.at[at[:4]].set(new[:4]), x.at[1, at[:2]].multiply(2.0), x.at[::2, 1:].set(0.0)


CASES = {
    "another order": lambda x, at: lax.reshape(x, (6, 10), dimensions=(2, 0, 1)),
    "a batch of loops": lambda x, at: jax.vmap(
        jax.vmap(lambda row: lax.while_loop(lambda y: abs(y).sum() < 50, lambda y: 2 * y, row))
    )(x),
    "whole numbers": lambda x, at: (at // 2, lax.div(at, -2), at % 4, at**3, jnp.clip(at, 0, 2)),
    "division by 0": lambda x, at: (lax.div(at, at[::-1]), lax.rem(at, at[::-1])),
    "roots": lambda x, at: lax.rsqrt(abs(x[0, 0, 0]) * EDGES),
    "conversions": lambda x, at: [
        (x[0, 0, 0] * EDGES).astype(kind) for kind in (int, np.int32, bool, np.float32)
    ],
    "rounding": lambda x, at: (
        jnp.round(at / 2),
        lax.rsqrt(abs(x)),
        x**-2,
        lax.clamp(-1.0, x, 0.5),
    ),
    "reductions": lambda x, at: (x.sum((0, 2)), x.prod(1), x.max(), (x > 0).all(0), x[:0].sum(0)),
    "positions": lambda x, at: (x.argmax(1), (x > 0).argmin(2), jnp.argmax(x[0, 0, 0] * EDGES)),
    "running": lambda x, at: (x.cumsum(1), lax.cumprod(x, 2, reverse=True), lax.cummax(at)),
    "sorting": lambda x, at: (jnp.argsort(at), jnp.argsort(x[0, 0, 0] * EDGES), jnp.sort(x, 1)),
    "searching": lambda x, at: [
        jnp.searchsorted(
            jnp.sort(x[0, 0, 0] * EDGES), x[0, 0, 0] * EDGES, side, method="compare_all"
        )
        for side in ("left", "right")
    ],
    "polygamma": lambda x, at: jax.hessian(lambda y: special.digamma(1 + y**2).sum())(x[0, 0]),
    "shapes": lambda x, at: (x.T[::-1, 1::2], jnp.stack([x, x], 2), jnp.split(x, [1, 3], 2)),
    "repeats": lambda x, at: (
        jnp.tile(x, (2, 1, 2)),
        jnp.unstack(x, axis=1),
        jnp.eye(4) * x[0, 0, 0],
    ),
    "padding": lambda x, at: lax.pad(x, 7.0, [(1, 2, 0), (-1, 1, 2), (2, -2, 1)]),
    "windows": lambda x, at: (
        lax.dynamic_slice(x, (at[3], at[1], at[5]), (2, 2, 2)),
        lax.dynamic_update_slice(x, -x[:2, :2, :2], (at[3], at[1], at[5])),
    ),
    "gathers": lambda x, at: (x[at], x[:, at, at], jnp.take(x, at, 1), x[at[0], :, at]),
    "takes": lambda x, at: [
        jnp.take(x, at.reshape(shape), axis, mode="clip")
        for axis in range(3)
        for shape in ((6,), (2, 3))
    ],
    "barriers": lambda x, at: lax.optimization_barrier((x, at + 1)),
    "batched gathers": lambda x, at: jax.vmap(lambda a, i: a[i], (2, 0))(x, at[:5]),
    "scatters": scatters,
    "batched scatters": lambda x, at: jax.vmap(lambda a, i: a.at[i].add(1.0))(x, at[:3]),
    "products": lambda x, at: (jnp.einsum("abc,dbc->cda", x, x), jnp.einsum("abc,abc", x, x)),
    "choices": lambda x, at: lax.select_n(at.clip(0, 2), at, 2 * at, -at),
    "branches": lambda x, at: [lax.switch(i, [jnp.sin, jnp.cos, jnp.exp], x) for i in at[:4]],
    "loops": lambda x, at: (
        lax.while_loop(lambda y: abs(y).max() < at[3], lambda y: y * at[0], x),
        lax.scan(lambda total, row: (total / 2 + row, total * at[0]), x[0], x, reverse=True),
    ),
    "derivatives": lambda x, at: jax.hessian(lambda y: special.ndtr(y[at]).cumprod().sum())(
        x[0, 0]
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_operations_on_arrays(name):
    assert_agrees(CASES[name], CUBE, INDICES)


@pytest.mark.parametrize("name", CASES)
def test_rewriting_for_the_compiler_changes_no_value(name):
    function = jax.jit(CASES[name])
    rewritten = compiled(function, [CUBE, INDICES])
    same = partial(np.testing.assert_allclose, rtol=1e-12, strict=True)
    jax.tree.map(same, *jax.device_get((rewritten([CUBE, INDICES]), function(CUBE, INDICES))))


@pytest.mark.parametrize("reverse", [False, True])
def test_a_short_running_sum_ignores_later_entries_even_if_they_are_infinite(reverse):
    order = slice(None, None, -1 if reverse else 1)
    given = [np.array([1.0, 2.0, np.inf, np.nan])[order]]
    function = jax.jit(partial(jax.lax.cumsum, reverse=reverse))
    found = compiled(function, given)(given)
    np.testing.assert_array_equal(found[order], [1, 3, np.inf, np.nan])


@pytest.mark.parametrize(("readers", "barriers"), [(1, 0), (1000, 1)])
def test_a_result_is_stored_if_it_would_be_computed_many_times(readers, barriers):
    function = jax.jit(lambda x, y: special.gammaln(x)[:, None] * y[None, :])
    given = np.ones(100), np.ones(readers)
    traced = jax.make_jaxpr(rewritten(Steps.of(function.trace(*given))))(*given)
    # One more hides the zero.
    assert str(traced).count("optimization_barrier") == barriers + 1


def test_what_cannot_be_rewritten_is_compiled_as_it_is():
    seen = []
    function = jax.jit(lambda x: (jax.debug.callback(seen.append, x), abs(1j * x))[1])
    assert compiled(function, [np.float64(2)])([np.float64(2)]) == 2
    jax.effects_barrier()
    assert seen == [2]


def test_linear_algebra():
    def solves(a):
        flags = [(left, low, flip) for left in (0, 1) for low in (0, 1) for flip in (0, 1)]
        triangular = [
            lax.linalg.triangular_solve(a, a.mT, left_side=left, lower=low, transpose_a=flip)
            for left, low, flip in np.array(flags, bool).tolist()
        ]
        by_factors = linalg.lu_solve(linalg.lu_factor(a[0]), a[1], trans=1)
        # Singular vectors have either sign.
        singular = jax.tree.map(abs, jnp.linalg.svd(a[:, :3], full_matrices=False))
        return triangular, by_factors, jnp.linalg.inv(a), lax.linalg.lu(a), singular

    assert_agrees(solves, SQUARES, rtol=1e-9)
    assert_agrees(
        lambda a: jnp.linalg.solve(a + 130 * jnp.eye(130), a[0]), RNG.random((130, 130)), rtol=1e-9
    )
    assert_agrees(lambda a: (lax.linalg.lu(a), lax.linalg.lu(a[:2])), np.tri(3, k=-1))


def test_an_unknown_operation_matters_only_if_it_is_used():
    assert_agrees(lambda x: (lax.igamma(x, x), x + 1)[1], 2.0)
    for function in (
        lambda x: lax.igamma(x, x),
        lambda x: jax.debug.print("{}", x),
        lambda x: 1j * x,
        lambda x: jnp.full(2, x).at[0].apply(jnp.exp),
        lambda x: jnp.full(2, x).at[0].max(3.0),
    ):
        with pytest.raises(Unsuited):
            routine_of(jax.jit(function).trace(2.0))


def test_a_parameter_that_is_not_known_is_never_ignored():
    square = jax.core.ShapedArray((2, 2), float)
    assert operation("exp", {"accuracy": None}, [square], square) is np.exp
    for name, params in (
        ("exp", {"base": 2}),
        ("broadcast_in_dim", {"shape": (2, 2), "broadcast_dimensions": (1, 0)}),
    ):
        with pytest.raises(Unsuited):
            operation(name, params, [square], square)


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_every_example_is_interpreted_to_the_compiled_values(name):
    model = load_study(name).model
    grid = model.plan().refined(-2)
    assert_agrees(lambda model: model.evaluate(grid), model, rtol=1e-10)
