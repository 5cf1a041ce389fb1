"""The running system: a Markov chain on the up-states, with failure as one more state.

Its transition matrix is P_s = Σₙ Poisson(n; Λs) Bⁿ, with B = I + Q / Λ, for short s, and a
product of squares of that for long s. Nothing is subtracted, so rare transitions keep their
relative accuracy and stiff generators do no harm. This is uniformisation (Jensen, 1953).
"""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from renewal import Grid, InputError

_ROUNDING = 4 * np.finfo(float).eps
_JUMPS_PER_STEP = 2.0
_MOST_DOUBLINGS = 96
_EXTINCT = 1e-300
# Past this many states a product with a matrix is dear, and worth tables and compilations to avoid.
FEW_STATES = 16


def k_out_of_n(k: int, n: int, rate: ArrayLike, *, repair_rate: ArrayLike = 0.0) -> Any:
    """The generator of n like components of which k must work. In state i, i have failed.

    Parameters
    ----------
    k, n
        Whole numbers with 1 ≤ k ≤ n.
    rate
        The failure rate of one component. It may be traced.
    repair_rate
        The rate at which each failed component is repaired while the system runs.

    Examples
    --------
    >>> k_out_of_n(2, 3, 0.5).tolist()
    [[-1.5, 1.5], [0.0, -1.0]]
    """
    if not (isinstance(n, int | np.integer) and n >= 1):
        raise InputError(f"n = {n!r} must be a whole number, at least 1")
    if not (isinstance(k, int | np.integer) and 1 <= k <= n):
        raise InputError(f"k = {k!r} must be a whole number from 1 to n = {n}")
    if isinstance(rate, int | float) and not 0 < rate < math.inf:
        raise InputError(f"rate = {rate!r} must be a finite number above 0")
    if isinstance(repair_rate, int | float) and not 0 <= repair_rate < math.inf:
        raise InputError(f"repair_rate = {repair_rate!r} must be a finite number, at least 0")
    failed = np.arange(n - k + 1.0)
    wear = np.diag((n - failed)[:-1], 1) - np.diag(n - failed)
    repair = np.diag(failed[1:], -1) - np.diag(failed)
    return rate * wear + repair_rate * repair


def failure_rates(generator: Any) -> Any:
    """What each row lacks to sum to 0. A lack within rounding of the row's entries is none."""
    lack = -generator.sum(axis=1)
    noise = lack * (abs(lack) <= _ROUNDING * abs(generator.diagonal()))
    # The derivative stays that of the plain sum.
    return lack - (noise if isinstance(noise, np.ndarray) else jax.lax.stop_gradient(noise))


def doublings(generator: Any, longest: float) -> int:
    """The squarings that `Chain` needs for times up to twice `longest`."""
    steps = max(2 * longest * -generator.min() / _JUMPS_PER_STEP, 16.0)
    count = min(math.log2(steps), _MOST_DOUBLINGS)
    return Grid.round_up(count) if len(generator) <= FEW_STATES else 2 * math.ceil(count / 2)


class Chain(eqx.Module):
    """Tables from which a row of P_s costs a few products of a vector and a matrix.

    Attributes
    ----------
    step
        h, the time of two jumps at the fastest rate.
    powers
        Bⁿ, indexed by row, n and column.
    squares
        P at h, 2h, 4h, …
    outlooks
        `outlook` from each state, at evenly spaced times over the span of the squares.
    """

    step: jax.Array
    powers: jax.Array
    squares: jax.Array
    outlooks: jax.Array

    @classmethod
    def of(cls, generator: ArrayLike, doublings: int, terms: int) -> Self:
        """Tabulate a generator of the up-states, with `terms` terms of the Poisson sum."""
        generator = jnp.asarray(generator)
        exits, identity = failure_rates(generator), jnp.eye(len(generator) + 1)
        # The sum is the same for any Λ, so it needs no derivative.
        fastest = jax.lax.stop_gradient(-generator.min())
        jump = identity + jnp.pad(jnp.column_stack([generator, exits]), ((0, 1), (0, 0))) / fastest
        _, powers = jax.lax.scan(lambda power, _: (power @ jump, power), identity, length=terms)

        def square(matrix: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            # Otherwise the rounding of the row sums would double at each squaring.
            matrix /= matrix.sum(axis=1, keepdims=True)
            return matrix @ matrix, matrix

        first = jnp.tensordot(_poisson(_JUMPS_PER_STEP, terms), powers, 1)
        _, squares = jax.lax.scan(square, first, length=doublings)
        digits = min(doublings, 10 if len(generator) > FEW_STATES else 6)
        stride, failed = squares[doublings - digits], identity[-1]
        measures = jnp.column_stack([1 - failed, failed, jnp.append(exits, 0.0)])
        _, outlooks = jax.lax.scan(lambda now, _: (stride @ now, now), measures, length=2**digits)
        return cls(
            _JUMPS_PER_STEP / fastest, powers.swapaxes(0, 1), squares, outlooks.swapaxes(1, 2)
        )

    def row(self, state: ArrayLike, time: ArrayLike) -> jax.Array:
        """P_time(state, ·), with failure last. NaN past the tables, unless failure is certain."""
        row, _, beyond = self._advance(state, time, len(self.squares))
        return row * _nan_if_cut(beyond, row[:-1].sum())

    def outlook(self, state: ArrayLike, time: ArrayLike) -> jax.Array:
        """The reliability, failure probability and failure density, at less cost than a `row`."""
        digits = len(self.squares) - int(math.log2(len(self.outlooks)))
        row, strides, beyond = self._advance(state, time, digits)
        outlook = self.outlooks[strides.astype(int)] @ row
        return outlook * _nan_if_cut(beyond, outlook[0])

    def _advance(
        self, state: ArrayLike, time: ArrayLike, digits: int
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The row at `time` modulo 2^digits steps, the quotient, and whether the time was cut."""
        most = 2.0 ** len(self.squares)
        steps = time / self.step
        beyond = jnp.greater_equal(steps, most)
        steps = jnp.where(beyond, np.floor(most * (1 - 1e-15)), steps)
        whole = jnp.floor(steps)
        row = _poisson(_JUMPS_PER_STEP * (steps - whole), self.powers.shape[1]) @ self.powers[state]

        def advance(row: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            odd, square = pair
            return jnp.where(odd, row @ square, row), None

        if digits:
            odd = jnp.floor(whole / 2.0 ** np.arange(digits)) % 2 == 1
            row, _ = jax.lax.scan(advance, row, (odd, self.squares[:digits]))
        return row, jnp.floor(whole / 2.0**digits), beyond


def _nan_if_cut(beyond: jax.Array, alive: jax.Array) -> jax.Array:
    return jnp.where(beyond & (alive > _EXTINCT), jnp.nan, 1.0)


def _poisson(mean: ArrayLike, terms: int) -> jax.Array:
    counts = np.arange(terms)
    factorials = np.cumprod(np.maximum(counts, 1.0))
    # Whole powers by their binary digits, which differentiate at a mean of 0.
    powers = jnp.ones(terms)
    for digit in range(terms.bit_length()):
        powers *= jnp.where(counts >> digit & 1, jnp.asarray(mean) ** (1 << digit), 1.0)
    return jnp.exp(-jnp.asarray(mean)) * powers / factorials
