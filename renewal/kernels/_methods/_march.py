"""Solve the causal block-Toeplitz system of the Galerkin method, step by step.

The unknown E has shape (steps, nodes, p, equations), for p polynomials. Its last node is "just
failed". That node takes the value after the restart, or 0 in the equations that stop at failure,
so both kinds share one kernel and one march.

A kernel is marched in one of two forms. `_Full` multiplies by its 2p moments in each lag rather
than by its p × p blocks: twice the arithmetic on a third of the memory. `_Factored` serves where
all moves from a node are combinations of a few rows, and never forms the n × n matrices.
"""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import legvander

from renewal._programs._inlining import inlined
from renewal.kernels._methods._linear import factorised, solver, substitute
from renewal.kernels._quadrature import unit_gauss

# Lags are taken in chunks of about this many products, which outweighs the cost of a loop. A step
# skips the chunks that are all 0 or that reach back before time 0.
_PRODUCTS_PER_CHUNK = 2.5e6
# Up to this many unknowns in a step, one product with the inverse beats two triangular solves.
_SMALL = 40
# A derivative takes this many steps in one product of matrices.
_STEPS_PER_RUN = 32

# A failure and its restart, as a matrix of rank one: the outer product of these two vectors.
_Link = tuple[Any, Any]


@cache
def shift_tables(count: int) -> tuple[np.ndarray, np.ndarray]:
    """How a delay of u steps, 0 ≤ u ≤ 1, maps coefficients to the same step and to the next.

    Entry [c, a, b] is the weight of the c-th Legendre polynomial in u, from coefficient b to a.
    """

    def basis(x: np.ndarray, count: int) -> np.ndarray:
        return legvander(2 * x - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1)

    delay, delay_weights = unit_gauss(2 * count)
    unit, weights = unit_gauss(count)
    x = delay[:, None] + (1 - delay[:, None]) * unit
    same = np.einsum(
        "uc,u,q,uqa,uqb->cab",
        basis(delay, 2 * count),
        delay_weights * (1 - delay),
        weights,
        basis(x, count),
        basis(x - delay[:, None], count),
        optimize=True,
    )
    # Spilling over by u is staying by 1 - u, with the roles of the two steps exchanged.
    return same, same.transpose(0, 2, 1) * (-1.0) ** np.arange(2 * count)[:, None, None]


@inlined
def accumulated(moments: jax.Array, steps: int) -> jax.Array:
    """The running totals (steps, n, p, columns) from moments (n, lags, p + 1, columns).

    An amount is a move to a state whose value is 1 at all times.
    """
    order = moments.shape[2] - 1
    padded = jnp.pad(moments, ((0, 0), (0, 1), (0, 0), (0, 0))).swapaxes(0, 1)
    # A step adds a ramp, which only the first p + 1 moments shape, to the total of those before.
    ramps = jnp.einsum("licj,ca->liaj", padded, shift_tables(order)[0][: order + 1, :, 0])
    before = jnp.pad(
        jnp.cumsum(padded[:-1, :, :1], axis=0), ((1, 0), (0, 0), (0, order - 1), (0, 0))
    )
    totals = ramps + before
    return totals[np.minimum(np.arange(steps), len(totals) - 1)]


def expanded(moments: jax.Array, onto: jax.Array | None) -> jax.Array:
    """Moments with a column for each node, from coefficients of the rows of `onto`."""
    if onto is None:
        return moments
    if onto.shape[1] > 2:
        return jnp.einsum("i...r,irj->i...j", moments, onto)
    # Written out, a few terms fuse with whatever reads them.
    rows = onto.reshape(len(onto), *[1] * (moments.ndim - 2), *onto.shape[1:])
    return reduce(jnp.add, (moments[..., r, None] * rows[..., r, :] for r in range(onto.shape[1])))


def march(
    moments: jax.Array,
    onto: jax.Array | None,
    sources: jax.Array,
    restart: jax.Array,
    resumes: np.ndarray,
    used: jax.Array,
    *,
    transposed: bool = False,
) -> jax.Array:
    """E at the first `used` steps, and 0 after.

    For n nodes before the last, `moments` has shape (n, lags, 2p, n + 1), or (n, lags, 2p, rank)
    with `onto` of shape (n, rank, n + 1). `sources` has shape (steps, n + 1, p, equations), and
    `resumes` is 1 for each equation that goes on after a failure. The transposed system is one of
    the same kind, whose steps count back from the last.
    """
    steps = len(sources)

    @jax.custom_jvp
    def solved(kernel: tuple, sources: jax.Array, used: jax.Array) -> jax.Array:
        return _solve(_form(kernel, transposed), resumes, used, _live(sources, used) * sources)

    # Differentiated implicitly, so the loops may stop early and keep no history for a gradient.
    @solved.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        kernel, _, used = primals

        def moved(kernel: tuple, values: jax.Array) -> jax.Array:
            form = _form(kernel, transposed)
            restarted = jnp.einsum("i,j,kjae,e->kiae", *form.link, values, resumes)
            return _live(values, used) * (form.convolve(values) + restarted)

        def forward(_: object, given: jax.Array) -> jax.Array:
            return _solve(_form(kernel, transposed), resumes, used, given)

        def backward(_: object, given: jax.Array) -> jax.Array:
            flip = (used - 1 - np.arange(steps)) % steps
            return _solve(_form(kernel, not transposed), resumes, used, given[flip])[flip]

        values = solved(*primals)
        change = jax.jvp(partial(moved, values=values), (kernel,), tangents[:1])[1]
        return values, jax.lax.custom_linear_solve(
            lambda values: values - moved(kernel, values),
            change + _live(values, used) * tangents[1],
            forward,
            backward,
        )

    return solved((moments, onto, restart), sources, used)


@inlined
def _form(kernel: tuple, transposed: bool) -> "_Form":
    moments, onto, restart = kernel
    link = (np.eye(len(restart) + 1)[-1], jnp.pad(restart, (0, 1)))
    tables = np.array(shift_tables(moments.shape[2] // 2))
    own = _with_failed_row(expanded(moments[:, 0], onto))
    if transposed:
        own, link = own.transpose(2, 1, 0), link[::-1]
    shifts = tables.swapaxes(2, 3) if transposed else tables
    if onto is None:
        moments = _with_failed_row(moments)
        return _Full(own, shifts, link, moments.transpose(3, 1, 2, 0) if transposed else moments)
    return _Factored(own, shifts, link, moments, onto, transposed)


def _with_failed_row(array: jax.Array) -> jax.Array:
    return jnp.pad(array, [(0, 1)] + [(0, 0)] * (array.ndim - 1))


def _solve(form: "_Form", resumes: np.ndarray, used: jax.Array, given: jax.Array) -> jax.Array:
    """The march, where equations that resume have the instant move outer(*link) as well."""
    step, memory = form.stepper(_within_step(form.own, form.tables[0], form.link, resumes), given)

    def advance(at: jax.Array, state: tuple) -> tuple:
        value, memory = step(at, _window(state[0], at, 1)[0], state[1])
        return _put(state[0], at, value), memory

    # A small system takes all steps, so that marches side by side under `vmap` share one counter.
    count = len(given) if math.prod(given.shape[1:3]) <= _SMALL else jnp.minimum(used, len(given))
    values = jax.lax.fori_loop(0, count, advance, (given, memory))[0]
    return jnp.where(_live(given, used), values, given)


def _live(values: jax.Array, used: jax.Array) -> jax.Array:
    return (used > np.arange(len(values)))[:, None, None, None]


def _window(array: jax.Array, first: Any, count: int, axis: int = 0) -> jax.Array:
    return jax.lax.dynamic_slice_in_dim(array, first, count, axis, allow_negative_indices=False)


def _put(array: jax.Array, at: Any, value: jax.Array, axis: int = 0) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, at, axis, allow_negative_indices=False)


class _Full(NamedTuple):
    """Moments of shape (nodes, lags, 2p, nodes). `own` is those of the lag 0."""

    own: jax.Array
    tables: np.ndarray
    link: _Link
    moments: jax.Array

    def stepper(self, within_step: Callable, given: jax.Array) -> tuple[Callable, Any]:
        """A function from (step, its sources, memory) to (value, memory), and the first memory."""
        (_, size, order, equations), lags = given.shape, self.moments.shape[1]
        products = 2 * (size * order) ** 2 * equations * lags
        chunks = min(max(int(products // _PRODUCTS_PER_CHUNK), 1), lags)
        chunk, own = math.ceil((lags - 1) / chunks) or 1, self.own.reshape(-1, size)
        # Chunk c holds the lags from (c + 1) × chunk down to c × chunk + 1, as the history runs.
        spare = ((0, 0), (0, chunks * chunk + 1 - lags), (0, 0), (0, 0))
        blocks = jnp.pad(self.moments[:, 1:], spare).reshape(size, chunks, chunk, -1, size)
        acts = jnp.any(blocks[:, :, :, 0] != 0, axis=(0, 2, 3))
        first, end = jnp.argmax(acts), chunks - jnp.argmax(acts[::-1])
        blocks = blocks[:, :, ::-1].transpose(1, 0, 3, 2, 4).reshape(chunks, len(own), -1)
        shift = partial(jnp.einsum, "cab,icbe->iae")

        def step(at: jax.Array, source: jax.Array, memory: tuple) -> tuple[jax.Array, tuple]:
            history, spilled = memory

            def add(index: Any, total: jax.Array) -> jax.Array:
                met = _window(history, at - index * chunk, chunk)
                return total + blocks[index] @ met.reshape(chunk * size, -1)

            total = jnp.zeros((len(own), order * equations))
            if chunks == 1:
                total = add(0, total)
            else:
                total = jax.lax.fori_loop(first, jnp.minimum(end, -(-at // chunk)), add, total)
            shape = (size, 2 * order, order, equations)
            value = within_step(source + spilled + shift(self.tables[0], total.reshape(shape)))
            total += own @ value.reshape(size, -1)
            spilled = shift(self.tables[1], total.reshape(shape))
            return value, (_put(history, at + chunk, value), spilled)

        return step, (jnp.zeros((chunk + len(given), *given.shape[1:])), jnp.zeros(given.shape[1:]))

    def convolve(self, values: jax.Array) -> jax.Array:
        """The kernel applied to all steps at once. Only derivatives compute this."""
        padded = jnp.pad(self.moments.swapaxes(0, 1), ((1, 1), (0, 0), (0, 0), (0, 0)))

        steps, size, order, equations = values.shape
        pairs = jnp.concatenate([padded[1:], padded[:-1]], axis=2)[:steps]
        rows = jnp.pad(values.transpose(0, 3, 1, 2), ((len(pairs), 0), (0, 0), (0, 0), (0, 0)))

        @partial(jax.checkpoint, prevent_cse=False)
        def add(total: jax.Array, item: tuple) -> tuple[jax.Array, None]:
            block = jnp.einsum("icj,cab->jbia", item[0], np.concatenate(self.tables))
            late = _window(rows, len(pairs) - item[1], steps).reshape(total.shape)
            return total + late @ block.reshape(size * order, -1), None

        total = jnp.zeros((steps * equations, size * order))
        total = jax.lax.scan(add, total, (pairs, jnp.arange(len(pairs))))[0]
        return total.reshape(steps, -1, size, order).transpose(0, 2, 3, 1)


class _Factored(NamedTuple):
    """Moments (n, lags, 2p, rank) that weigh the rows (n, rank, nodes). `own` is as in `_Full`."""

    own: jax.Array
    tables: np.ndarray
    link: _Link
    moments: jax.Array
    onto: jax.Array
    transposed: bool

    def stepper(self, within_step: Callable, given: jax.Array) -> tuple[Callable, Any]:
        """As in `_Full`. Both directions use the blocks as they lie in memory."""
        blocks, (steps, _, order, equations) = self._blocks(), given.shape
        size, lags, rank = len(blocks), blocks.shape[1] // order, self.onto.shape[1]

        # The past is kept with the latest step first, as the lags run. This step is still 0 in it.
        def gathering(at: jax.Array, source: jax.Array, past: jax.Array) -> tuple[jax.Array, Any]:
            met = _window(past, steps - 1 - at, lags, 2).reshape(size, equations, -1) @ blocks
            met = met.reshape(size, equations, order, rank).transpose(2, 1, 0, 3)
            value = within_step(source + jnp.tensordot(met, self.onto, 2).transpose(2, 0, 1))
            return value, _put(past, steps - 1 - at, value[:-1].swapaxes(1, 2), 2)

        def spreading(_: jax.Array, source: jax.Array, due: jax.Array) -> tuple[jax.Array, Any]:
            value = within_step(source + _with_failed_row(due[:, order : 2 * order]))
            met = jnp.tensordot(self.onto, value, 1).swapaxes(1, 2).reshape(size, -1, equations)
            return value, jnp.pad(due[:, order:], ((0, 0), (0, order), (0, 0))) + blocks @ met

        if self.transposed:
            return gathering, jnp.zeros((size, equations, lags + steps, order))
        return spreading, jnp.zeros((size, lags * order, equations))

    def convolve(self, values: jax.Array) -> jax.Array:
        """As in `_Full`, by runs of steps, which bounds the memory."""
        blocks, (steps, _, order, equations) = self._blocks(), values.shape
        size, lags = len(blocks), blocks.shape[1] // order
        run = min(steps, max(_STEPS_PER_RUN, lags))

        @partial(jax.checkpoint, prevent_cse=False)
        def one_run(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
            past = jnp.concatenate(pair)[::-1].transpose(1, 3, 0, 2).reshape(size, equations, -1)
            window = partial(_window, past, count=lags * order, axis=2)
            met = jax.vmap(window, out_axes=2)(order * np.arange(run)[::-1])
            met = met.reshape(size, equations * run, -1) @ blocks
            return jnp.einsum(
                "iekar,irj->kjae", met.reshape(size, equations, run, order, -1), self.onto
            )

        def gathered(values: jax.Array) -> jax.Array:
            runs = jnp.pad(values[:, :-1], ((run, -steps % run), (0, 0), (0, 0), (0, 0)))
            runs = runs.reshape(-1, run, *runs.shape[1:])
            found = jax.lax.map(one_run, (runs[:-1], runs[1:]))
            return found.reshape(-1, *values.shape[1:])[:steps]

        if self.transposed:
            return gathered(values)
        return jax.vjp(gathered, jnp.zeros(values.shape))[1](values[::-1])[0][::-1]

    def _blocks(self) -> jax.Array:
        """By node: from (lag, polynomial) to (polynomial, row)."""
        size, _, count, rank = self.moments.shape
        # A delay of l whole steps and a part of one leads l steps on, or l + 1.
        padded = jnp.pad(self.moments.swapaxes(2, 3), ((0, 0), (1, 1), (0, 0), (0, 0)))
        pairs = jnp.concatenate([padded[:, 1:], padded[:, :-1]], axis=3)
        blocks = pairs @ np.concatenate(shift_tables(count // 2)).reshape(2 * count, -1)
        return blocks.swapaxes(2, 3).reshape(size, -1, count // 2 * rank)


_Form = _Full | _Factored


def _within_step(
    moments: jax.Array, table: np.ndarray, link: _Link, resumes: np.ndarray
) -> Callable[[jax.Array], jax.Array]:
    """The solver for the moves that begin and end in one step."""
    size, order = len(moments), table.shape[1]
    width = size * order

    # The unknowns are ordered by polynomial first, and the matrix by columns as LAPACK wants it.
    # It is then put together from whole rows, and never transposed in memory.
    def matrix() -> Any:
        moves = jnp.einsum("cab,cji->bjai", table, moments.transpose(1, 2, 0))
        return (jnp.eye(width) - moves.reshape(width, width)).T

    def moved_once(given: jax.Array) -> jax.Array:
        met = jnp.einsum("icj,bje->icbe", moments, given.reshape(order, size, -1))
        return given + jnp.einsum("cab,icbe->aie", table, met).reshape(given.shape)

    if width <= _SMALL:
        plain: Callable = partial(jnp.matmul, solver(matrix())(np.eye(width)))
    else:
        # Where delays of a step or more leave room for one move at most, nothing is implicit.
        links = jnp.any(moments != 0, axis=1) * 1.0
        most = sum(jnp.any(paths.ravel() > 0).astype(int) for paths in (links, links @ links))
        nothing = (jnp.zeros(width**2), jnp.zeros(width, jnp.int32))
        factors = jax.lax.cond(most > 1, lambda: factorised(matrix()), lambda: nothing)
        plain = partial(
            jax.lax.switch, most, (jnp.asarray, moved_once, partial(substitute, *factors))
        )
    # A failure and its restart within one step are a correction of rank p.
    if resumes.any():
        into, out_of = (jnp.kron(np.eye(order), side[:, None]) for side in link)
        response = plain(into)
        response @= solver(np.eye(order) - out_of.T @ response)(np.eye(order))

    def solve(given: jax.Array) -> jax.Array:
        value = plain(given.swapaxes(0, 1).reshape(width, -1))
        if resumes.any():
            value += response @ (out_of.T @ value * resumes[None, :])
        return value.reshape(order, size, -1).swapaxes(0, 1)

    return solve
