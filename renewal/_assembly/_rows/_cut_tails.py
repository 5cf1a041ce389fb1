"""What long-run results may owe to the tails that a kernel's terms cut off.

A decay rate weighs a time s by e^(βs), and a mean weighs it by s, so a tail of probability 1e-19
can decide either. A hand-written term is cut at one place on every level, and comparing them would
never show that.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from renewal.kernels import Decay, Density, Kernel, LongRun
from renewal.kernels._methods._perron import tilted
from renewal.kernels._methods._sampling import Samples, is_endless

# A term that ends with more than this, as density times length, truly ends there.
_HEAVIEST_TAIL = 1e-3
# One that ends with less than this was cut for being negligible.
_NEGLIGIBLE = 1e-10
# Shares of a term's length at which its tail is read. A hazard that falls by this factor from each
# span to the next tends to 0: that of a Weibull law of shape 0.8 does.
_LATE, _FALLING = 0.7 ** np.arange(3.0, -1, -1), 1.07


def has_heavy_tail(kernel: Kernel, run: LongRun) -> jax.Array:
    """Whether the start can meet a duration that outlasts every exponential one."""

    def is_heavy(node: jax.Array) -> jax.Array:
        found = jnp.zeros((), bool)
        for term in _cut_terms(kernel, node):
            if term.tail_rate is None:
                late, hazards = _late(term)
                falls = jnp.all(hazards[:-1] > _FALLING * hazards[1:]) & (hazards[-1] > 0)
                found |= falls & (late[-1] * term.length < _NEGLIGIBLE)
            else:
                found |= (term.tail_rate() == 0) & (_tail(term).sum() > 0)
        return found

    met = run._leads_to(run._moments[0])[run._start]
    return jnp.any(met & jax.vmap(is_heavy)(jnp.arange(kernel.size)))


def mean_truncation(kernel: Kernel, run: LongRun) -> jax.Array:
    """The largest share of a mean duration that lies in cut tails, if those go on as powers."""

    def beyond(node: jax.Array) -> jax.Array:
        total = jnp.zeros(())
        for term in _cut_terms(kernel, node):
            late = _late(term)[0]
            power = jnp.log(late[-2] / late[-1]) / np.log(_LATE[-1] / _LATE[-2])
            mass = late[-1] * term.length
            lost = jnp.where(power > 2, mass * (term.start + term.length) / (power - 2), jnp.inf)
            total += jnp.where((mass > 0) & (mass < _NEGLIGIBLE) & (power > 1), lost, 0.0)
        return total

    lost = jax.vmap(beyond)(jnp.arange(kernel.size))
    met = run._leads_to(run._moments[0])[run._start]
    return 2 * jnp.max(jnp.where(met & (lost > 0), lost / run._moments[2], 0.0))


def decay_truncation(kernel: Kernel, samples: Sequence[Samples], decay: Decay) -> jax.Array:
    """The rate times the tilted share of moves, or of failures, that lies in the cut tails.

    A tail is taken to be as long again as its term, and as dense as at the cut. Near 1, the share
    says that survival falls at the pace of the tail, and not at the root.
    """
    is_infinite, left = jnp.isinf(decay.rate), abs(decay.left)
    rate = jnp.where(is_infinite, 1.0, decay.rate)

    def beyond(node: jax.Array) -> jax.Array:
        total = jnp.zeros(2)
        for term in _cut_terms(kernel, node):
            tail, weight = _tail(term), tilted(term.start + term.length, rate)
            total += (tail.sum() < _HEAVIEST_TAIL) * tail * weight
        return total

    within = jnp.zeros((kernel.size, 2))
    for sample in (sample for sample in samples if sample.move is not None):
        failure = sample.move[..., -1]
        both = jnp.stack([sample.ending() - failure, failure], axis=-1)
        within += jnp.sum(abs(both) * tilted(sample.time, rate)[..., None], axis=1)
    outside = jax.vmap(beyond)(jnp.arange(kernel.size))
    share = jnp.max(left @ outside / (left @ within + 1e-300))
    # With no state to return to, any failure that has a tail sets the pace.
    return jnp.where(is_infinite, jnp.where(outside[:, 1].sum() > 0, jnp.inf, 0.0), rate * share)


def _cut_terms(kernel: Kernel, node: jax.Array) -> list[Density]:
    spans = (term for term in kernel.terms(node) if isinstance(term, Density))
    return [term for term in spans if not (term.abrupt or is_endless(term))]


def _tail(term: Density) -> jax.Array:
    """The densities of a move and of a failure at the term's end, times its length."""
    return _endings(term, jnp.asarray(term.length, float)) * term.length


def _late(term: Density) -> tuple[jax.Array, jax.Array]:
    """The density of an end at some late times, and the rate at which it falls between them."""
    times = term.length * _LATE
    late = jax.vmap(lambda time: _endings(term, time).sum())(jnp.asarray(times))
    return late, -jnp.diff(jnp.log(late)) / jnp.diff(times)


def _endings(term: Density, time: jax.Array) -> jax.Array:
    flow = term.flow(time)
    move = flow.move if flow.move is None or term.onto is None else flow.move @ term.onto
    parts = jnp.array([0.0 if part is None else jnp.sum(part) for part in (move, flow.failure)])
    return jnp.nan_to_num(abs(parts))
