"""How much a decay rate may owe to the tails that a kernel's terms cut off.

The rate weighs a time s by e^(βs), so a tail of probability 1e-19 can decide it. Every level cuts
at the same place, and comparing them would never show that.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from renewal.kernels import Decay, Density, Kernel
from renewal.kernels._methods._perron import tilted
from renewal.kernels._methods._sampling import Samples, is_endless

# A term that ends with more than this, as density times length, truly ends there.
_HEAVIEST_TAIL = 1e-3


def decay_truncation(kernel: Kernel, samples: Sequence[Samples], decay: Decay) -> jax.Array:
    """The rate times the tilted share of moves, or of failures, that lies in the cut tails.

    A tail is taken to be as long again as its term, and as dense as at the cut. Near 1, the share
    says that survival falls at the pace of the tail, and not at the root.
    """
    is_infinite, left = jnp.isinf(decay.rate), abs(decay.left)
    rate = jnp.where(is_infinite, 1.0, decay.rate)

    def beyond(node: jax.Array) -> jax.Array:
        total = jnp.zeros(2)
        for term in kernel.terms(node):
            if isinstance(term, Density) and not (term.abrupt or is_endless(term)):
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


def _tail(term: Density) -> jax.Array:
    """The densities of a move and of a failure at the term's end, times its length."""
    length = jnp.asarray(term.length, float)
    flow = term.flow(length)
    move = flow.move if flow.move is None or term.onto is None else flow.move @ term.onto
    parts = jnp.array([0.0 if part is None else jnp.sum(part) for part in (move, flow.failure)])
    return jnp.nan_to_num(abs(parts) * length)
