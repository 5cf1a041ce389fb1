"""Whether the transitions of a process are a law: nothing negative, nothing lost, a mass of 1."""

from collections import OrderedDict
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal._programs import is_traced
from renewal._programs._inlining import inlined
from renewal.blocks._block import Block
from renewal.kernels import Kernel
from renewal.kernels._methods._sampling import Samples
from renewal.laws._flaws import Flaws, flaws_of, users_parts
from renewal.parameters import Parameters

# Rounding in a probability that is given as a number, or that lands nowhere.
_ROUNDING = 1e-11
_NEGATIVE, _BY_QUADRATURE = -1e-8, 1e-5

MISSING_MASS = (
    "there is missing mass: the transitions have the mass {:.8g}, not 1. Look for a forgotten "
    "outcome or Flow.failure, or a length that is too short"
)
EXCESS_MASS = (
    "there is excess mass: the transitions have the mass {:.8g}, not 1. Look for an outcome "
    "counted twice or a missing Jacobian"
)
NEGATIVE_MASS = "the transitions have negative values, whose mass is {:.3g}"


def chance_flaws(parts: Sequence[Any]) -> Flaws:
    """Of the chances and the weights of the blocks from one state."""
    blocks = [part for part in parts if isinstance(part, Block)]
    shares = [(b.weight, [[one.chance for one in case] for case in b._cases()]) for b in blocks]
    # Plain numbers are judged at once, and leave nothing in a trace.
    judged = _judged_in_a_trace if is_traced(shares) else partial(_judged, np)
    sentences = (
        "a chance or a weight is {:.6g}. It must lie from 0 to 1: 20 % is 0.2",
        "the chances of the outcomes for one case add up to {:.12g}, not 1",
        "the weights of the blocks add up to {:.12g}, not 1",
    )
    # Hand-written terms take the rest of the weight.
    return OrderedDict(
        zip(sentences[: 2 + (len(parts) == len(blocks))], judged(shares), strict=False)
    )


def _judged(xp: Any, shares: list[tuple[Any, list]]) -> list[tuple[Any, Any]]:
    """The least share, the worst sum of a case, and that of the weights, each with a verdict."""
    weights = xp.array([weight for weight, _ in shares], float)
    least, sums = [weights.min()], []
    for weight, cases in shares:
        for case in cases:
            chances = xp.concatenate([xp.ravel(xp.asarray(chance, float)) for chance in case])
            least.append(xp.where(weight != 0, chances.min(), 0.0))
            sums.append(xp.where(weight != 0, chances.sum(), 1.0))
    lowest, worst = xp.array(least).min(), xp.array(sums)[xp.argmax(abs(xp.array(sums) - 1))]
    totals = ((~(abs(total - 1) <= _ROUNDING), total) for total in (worst, weights.sum()))
    return [(~(lowest >= -_ROUNDING), lowest), *totals]


_judged_in_a_trace = jax.jit(partial(_judged, jnp))


def block_flaws(parts: Sequence[Any]) -> Flaws:
    """Those of the chances, of each block's own numbers, and of its law or wear."""
    flaws = chance_flaws(parts)
    for block in (part for part in parts if isinstance(part, Block)):
        for found in (_setting_flaws(block), *map(flaws_of, users_parts(vars(block)))):
            for sentence, (applies, number) in found.items():
                applies &= block.weight != 0
                before = flaws.get(sentence, (False, number))
                flaws[sentence] = applies | before[0], jnp.where(applies, number, before[1])
    return flaws


def _setting_flaws(block: Block) -> Flaws:
    """A law that is made from the state or from a key was traced, so nothing has checked it."""
    down = jnp.asarray(block.running.down, float)
    flaws: Flaws = OrderedDict()
    flaws["down = {:.6g} must lie from 0 to 1"] = ~((down >= 0) & (down <= 1)), down
    for name, value in vars(block).items():
        if name in ("after", "age", "noise") and not isinstance(value, Parameters | None):
            name = "the time until an inspection or an arrival" if name == "after" else name
            flaws[f"{name} is {{:.6g}}, and must not be below 0"] = value < -_ROUNDING, value
    for part in filter(_is_table, jax.tree.leaves(vars(block), is_leaf=_is_table)):
        for rule in part._all_rules():
            demand = rule.demand.replace("{", "{{").replace("}", "}}")
            sentence = f"the {rule.key} of a block's {type(part).__name__} {demand}"
            flaws[sentence] = ~jnp.all(rule.holds) | flaws.get(sentence, (False,))[0], 0.0
    return flaws | block._flaws()


def _is_table(value: Any) -> bool:
    return isinstance(value, Parameters)


def masses(samples: Sequence[Samples], nodes: int) -> jax.Array:
    """The probability that a transition from each node ends, in a move or in failure."""
    ends = (sample.ending() for sample in samples if sample.move is not None)
    return sum((jnp.sum(ending, axis=1) for ending in ends), jnp.zeros(nodes))


@inlined
def checked_masses(kernel: Kernel, samples: Sequence[Samples]) -> tuple[jax.Array, jax.Array]:
    """By node: the mass, which is NaN if any amount is not finite, and its negative part."""
    amounts = (part for sample in samples for part in (sample.reward, sample.source))
    finite = sum((0 * part.sum((1, 2)) for part in amounts if part is not None), 0.0)
    return masses(samples, kernel.size) + finite, _negative_mass(kernel, samples)


@inlined
def total_moves(samples: Sequence[Samples], nodes: int) -> jax.Array:
    """The weights by (node, next node or failure), whatever the time."""
    moving = (one for one in samples if one.move is not None)
    each = (one.on_nodes(one.move.sum(axis=1, keepdims=True))[:, 0] for one in moving)
    return sum(each, jnp.zeros((nodes, nodes + 1)))


def _negative_mass(kernel: Kernel, samples: Sequence[Samples]) -> jax.Array:
    """By node. Single weights of a mesh may be negative; their sum over it may not."""
    groups = np.append(kernel.groups(), kernel.groups().max() + 1)
    member = (groups[:, None] == np.arange(groups.max() + 1)[None, :]).astype(float)
    by_group = jnp.minimum(total_moves(samples, kernel.size) @ member, 0.0).sum(axis=1)
    moving = (one for one in samples if one.move is not None)
    by_time = sum((jnp.minimum(one.ending(), 0.0).sum(axis=1) for one in moving), 0.0)
    return jnp.minimum(by_group, by_time)


def landing_flaws(strays: jax.Array, restart: jax.Array | None) -> Flaws:
    """From the mass that an audit puts on the last node, of the moves and of any restart."""
    sentence = (
        "there is missing mass: with the probability {:.3g} the next state is none of the states. "
        "Each `then` must be one of the single points, or lie inside its Interval (widen that, or "
        "use jnp.minimum), and `part` must name it"
    )
    flaws = OrderedDict({sentence: (strays > _ROUNDING, strays)})
    if restart is not None:
        mass = restart[:-1].sum()
        sentence = "restart lands among the states with the probability {:.8g}, not 1"
        flaws[sentence] = ~(abs(mass - 1) <= _BY_QUADRATURE), mass
    return flaws


def mass_flaws(mass: Any, negative: Any, slack: Any) -> Flaws:
    """Of sums by quadrature, which may be off by `slack`."""
    return OrderedDict(
        {
            "the transitions are not finite": (~np.isfinite(mass), mass),
            NEGATIVE_MASS: (negative < np.minimum(_NEGATIVE, -slack), negative),
            EXCESS_MASS: (mass > 1 + slack, mass),
            MISSING_MASS: (mass < 1 - slack, mass),
        }
    )
