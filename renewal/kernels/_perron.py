"""The root β of spectral radius(K(β)) = 1, where K(β) = ∫ e^(βs) q(ds).

When failures are rare, I − K is singular to rounding and its row sums hold all the information.
They are known separately, as failure − ∫ (e^(βs) − 1) q(ds), so every solve here uses them in
place of one column. A rate of 1e-30 then has as many right digits as a rate of 1.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from renewal.kernels._linear import solver
from renewal.kernels._sampling import Samples

_MAX_ITERATIONS = 100
_MAX_EXPONENT = 600.0


def tilted(time: jax.Array, rate: jax.Array) -> jax.Array:
    """e^(rate × time) − 1, kept finite so that a mass that underflowed to 0 stays 0."""
    return jnp.expm1(jnp.minimum(rate * time, _MAX_EXPONENT))


def anchored(
    matrix: jax.Array, row_sums: jax.Array, keep: jax.Array, anchor: jax.Array
) -> tuple[jax.Array, Callable[[jax.Array], jax.Array]]:
    """The system for the anchor's value and the others' offsets from it, and the way back."""
    scale = jax.lax.stop_gradient(jnp.max(abs(row_sums)))

    def unfold(solved: jax.Array) -> jax.Array:
        return (solved.at[anchor].set(0.0) + solved[anchor] / scale) * keep

    return matrix.at[:, anchor].set(row_sums / scale), unfold


def perron_root(
    samples: list[Samples],
    restrict: Callable[[jax.Array], jax.Array],
    generator: jax.Array,
    failure: jax.Array,
    keep: jax.Array,
    anchor: jax.Array,
    *,
    guess: jax.Array,
    exists: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """β with its right and left vectors on the nodes in `keep`; `guess` is its order at most."""
    size = len(failure)
    data = (samples, generator, failure)

    def system(data: Any, rate: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """I − K(β), its row sums, and K′(β)."""
        samples, generator, failure = data
        gain = slope = jnp.zeros((size, size))
        for sample in samples:
            factor = tilted(sample.time, rate)
            factors = jnp.stack([factor, sample.time * (1 + factor)], axis=1)
            both = sample.on_nodes(factors @ sample.move)[..., :-1]
            gain, slope = gain + both[:, 0], slope + both[:, 1]
        row_sums = (failure - jnp.sum(gain, axis=1)) * keep
        return restrict(generator - gain), row_sums, slope * keep[:, None]

    fails = jnp.any(keep & (failure > 0))
    frozen, guess = jax.lax.stop_gradient((data, guess))
    rate, right = _search(lambda rate: system(frozen, rate), keep, anchor, guess, exists & fails)
    anchor = jnp.argmax(abs(right))
    offsets = ((right / right[anchor] - 1) * keep).at[anchor].set(0.0)

    # Newton steps from the root leave it in place, and give it derivatives: two are exact to the
    # third order.
    def newton(state: tuple[jax.Array, jax.Array], _: None) -> tuple[Any, jax.Array]:
        rate, offsets = state
        matrix, row_sums, slope = system(data, rate)
        jacobian = matrix.at[:, anchor].set(-slope @ (keep + offsets))
        solve = solver(jnp.where(exists, jacobian, jnp.eye(size)))
        change = solve(exists * (matrix @ offsets + row_sums))
        (left,) = jax.linear_transpose(solve, change)(-jax.nn.one_hot(anchor, size, dtype=float))
        return (rate - change[anchor], offsets - change.at[anchor].set(0.0)), left

    (rate, offsets), lefts = jax.lax.scan(newton, (rate, offsets), length=3)
    return jnp.where(exists, rate, jnp.inf), keep + offsets, lefts[-1] * keep


def _search(
    system: Callable[[jax.Array], tuple[jax.Array, jax.Array, jax.Array]],
    keep: jax.Array,
    anchor: jax.Array,
    guess: jax.Array,
    wanted: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Newton's method on 1 / Σ (I − K(β))⁻¹ 1, inside a bracket.

    The sum is positive exactly below the root, and has a pole there.
    """

    def iterate(state: tuple) -> tuple:
        rate, low, high, right, _, count = state
        matrix, row_sums, slope = system(rate)
        matrix, unfold = anchored(matrix, row_sums, keep, anchor)
        solve = solver(matrix)
        total = unfold(solve(keep.astype(float)))
        total /= jnp.max(abs(total))
        growth = unfold(solve(slope @ total))
        step = jnp.sum(total) / jnp.sum(growth)
        # Interpolation can leave small negative entries where the true ones are tiny.
        below = (jnp.min(total) > -1e-3) & (step > 0)
        low, high = jnp.where(below, rate, low), jnp.where(below, high, rate)
        proposal = jnp.minimum(rate + step, 2 * rate + guess)
        inside = (proposal >= low) & (proposal <= high)
        done = abs(step) <= 1e-5 * rate
        usable = jnp.all(jnp.isfinite(growth))
        right = jnp.where(usable, growth / jnp.max(abs(growth)), right)
        rate = jnp.where(inside | done, proposal, (low + high) / 2)
        return rate, low, high, right, done | (high - low <= 1e-12 * low), count + 1

    state = (jnp.zeros(()), jnp.zeros(()), jnp.full((), jnp.inf), keep.astype(float), ~wanted, 0)
    rate, _, _, right, done, _ = jax.lax.while_loop(
        lambda state: ~state[4] & (state[5] < _MAX_ITERATIONS), iterate, state
    )
    return jnp.where(done, rate, jnp.nan), right
