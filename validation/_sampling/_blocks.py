"""Draw the blocks of a process. JAX reads the rules, and NumPy draws the wear or the law."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._events._form import outline, probed, space_of
from renewal._programs import program
from renewal.blocks import Block
from renewal.kernels import Interval
from renewal.operators import TRANSITIONS
from renewal.parameters import Parameters
from renewal.validation._sampling._motions import Course, drawn
from renewal.validation.simulators.durations import SLACK, draw
from renewal.validation.simulators.stepping import Step

# Paths are padded to one of these counts, since each is a program of its own.
_BATCHES = (256, 2048)
_NUMBERS = (
    *("x", "after", "failure_level", "noise", "threshold", "age", "until", "weight"),
    *("hidden", "phase", "exponent", "environment", "efficiency"),
)
_PARTS = ("wear", "wears", "law", "delay")
# What these are called where they are laws.
_RANDOM = {"after": "wait", "until": "limit", "efficiency": "removed"}
# The highest hazard is taken as this many times the highest at these shares of the wear to come.
_SPARE, _SHARES = 1.3, np.linspace(0, 1, 65)


class Blocks(NamedTuple):
    """The blocks of a process. A state is the value, the part, and the age if that is an axis."""

    process: Any

    def step(self, rng: np.random.Generator, state: np.ndarray) -> Step:
        """Choose a block for each path, draw it, and apply the outcome that follows."""
        count = len(state)
        settings = on_rows(_settings, self.process, state)
        chosen = choice(rng, np.column_stack([numbers["weight"] for numbers, _ in settings]))
        course = Course(
            *(np.zeros(count, bool if n == "ran_out" else float) for n in Course._fields)
        )
        for index, (numbers, parts) in enumerate(settings):
            for rows, own in _alike(parts, np.flatnonzero(chosen == index)):
                own |= {name: values[rows] for name, values in numbers.items()}
                found = drawn(own, rng, partial(self._hazards, index, state[rows]))
                for whole, part in zip(course, found, strict=True):
                    whole[rows] = part
        effects = on_rows(_effects, self.process, np.column_stack([state, course.found]))
        paid, running, while_down, held = (_zeros_by_name(count) for _ in range(4))
        failure, down_from = np.full((2, count), np.inf)
        step = Step(
            state.copy(), course.duration, paid, running, while_down, failure, down_from, held
        )
        for index, effect in enumerate(effects):
            _apply(step, effect, course, np.flatnonzero(chosen == index), rng)
        for index, states in enumerate(space_of(self.process).parts):
            if not isinstance(states, Interval):
                step.state[step.state[:, 1] == index, 0] = states
        return step

    def _hazards(self, block: int, state: np.ndarray, rows: Any, wear: Any) -> np.ndarray:
        found = on_rows(_hazards, self.process, np.column_stack([state[rows], wear]))
        return found[block]


def _zeros_by_name(count: int) -> dict[str, np.ndarray]:
    return defaultdict(lambda: np.zeros(count))


def on_rows(function: Callable, process: Any, rows: np.ndarray) -> Any:
    """Run a program of a batch of rows on any number of them."""
    size = _BATCHES[len(rows) > _BATCHES[0]]
    padded = rows[np.minimum(np.arange(-(-len(rows) // size) * size), len(rows) - 1)]
    found = [function(process, batch) for batch in padded.reshape(-1, size, rows.shape[1])]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *found)


def _blocks(process: Any, row: jax.Array) -> list[Any]:
    x = [row[0], row[2]] if outline(process).layout == "ages" else row[0]
    return [one for one in probed(process, x, row[1].astype(int)) if isinstance(one, Block)]


@program
def _settings(process: Any, rows: jax.Array) -> list[tuple[dict, dict]]:
    """For each block, its numbers, and its laws and wear."""

    def one(block: Any) -> tuple[dict, dict]:
        given = {name: getattr(block, name, None) for name in (*_NUMBERS, *_PARTS)}
        parts = {
            _RANDOM.get(n, n): v for n, v in given.items() if isinstance(v, Parameters | tuple)
        }
        numbers = {
            n: jnp.asarray(v, float)
            for n, v in given.items()
            if not isinstance(v, Parameters | tuple | None)
        }
        if "wears" in parts:
            ahead = block.x + (block.failure_level - block.x) * _SHARES
            numbers["highest"] = _SPARE * jax.vmap(block._hazards)(ahead).max()
        return numbers, parts

    return jax.vmap(lambda row: [one(block) for block in _blocks(process, row)])(rows)


@program
def _hazards(process: Any, rows: jax.Array) -> list[Any]:
    def each(row: jax.Array) -> list[Any]:
        return [
            one._hazards(row[-1]) if hasattr(one, "wears") else 0.0 for one in _blocks(process, row)
        ]

    return jax.vmap(each)(rows)


@program
def _effects(process: Any, rows: jax.Array) -> list[dict[str, Any]]:
    def one(block: Any, found: jax.Array) -> dict[str, Any]:
        def number(value: Any) -> jax.Array:
            return jnp.asarray(value(found) if callable(value) else value, float)

        options = []
        laws: dict[int, Any] = {}
        for index, (outcome, case) in enumerate(
            zip(block.endings, case_numbers(block), strict=True)
        ):
            keys = ("then", "part", "chance", "phase", "keeps_age")
            option: dict[str, Any] = {key: getattr(outcome, key) for key in keys} | {"case": case}
            option |= {"level": np.inf if outcome.level is None else outcome.level, "index": index}
            option |= {kind: outcome.kind == kind for kind in ("failed", "ended", "aged")}
            option["factor"] = 0.0 if outcome.draw is None else outcome.draw.factor
            option["paid"] = {n: a for n, a in outcome.amounts.items() if n != TRANSITIONS}
            laws |= {} if outcome.draw is None else {index: outcome.draw.law}
            option = jax.tree.map(number, option)
            width = max(np.size(leaf) for leaf in jax.tree.leaves(option))
            options.append(jax.tree.map(lambda leaf, n=width: jnp.broadcast_to(leaf, n), option))
        running = jax.tree.map(number, tuple(map(dict, block.running[:2])))
        return {
            "options": jax.tree.map(lambda *parts: jnp.concatenate(parts), *options),
            "rates": (*running, jax.tree.map(number, dict(block.running.sources))),
            "down": number(block.running.down),
            "laws": laws,
        }

    return jax.vmap(lambda row: [one(block, row[-1]) for block in _blocks(process, row)])(rows)


def case_numbers(block: Block) -> list[int]:
    """The same for outcomes that share out one case. Two levels that are only equal make two."""
    numbers = {id(one): number for number, case in enumerate(block._cases()) for one in case}
    return [numbers[id(one)] for one in block.endings]


def choice(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """A column for each row, drawn by its weights."""
    limits = np.cumsum(weights, axis=1)
    return np.sum(rng.random((len(limits), 1)) * limits[:, -1:] >= limits[:, :-1], axis=1)


def _alike(tree: Any, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
    """The rows in groups on which some laws or wear are the same, each with those."""
    leaves = [leaf[rows].reshape(len(rows), -1) for leaf in jax.tree.leaves(tree) if len(rows)]
    table = np.hstack([np.zeros((len(rows), 0)), *leaves])
    labels = np.zeros(len(rows), int)
    if np.any(table != table[:1]):
        varying = table[:, np.any(table != table[:1], axis=0)]
        axis = 0 if varying.shape[1] > 1 else None
        labels = np.unique(varying, axis=axis, return_inverse=True)[1].ravel()
    for group in (rows[labels == label] for label in range(labels.max(initial=-1) + 1)):
        yield group, jax.tree.map(lambda leaf, at=group[0]: np.asarray(leaf[at]), tree)


def _apply(step: Step, effect: dict, course: Course, rows: np.ndarray, rng: Any) -> None:
    """Fill in the step for the rows that took one block."""
    options, rates, down = jax.tree.map(
        lambda part: part[rows], (effect["options"], effect["rates"], effect["down"])
    )
    ran_out, levels, is_aged = course.ran_out[rows, None], options["level"], options["aged"] > 0
    applies = (options["failed"] + options["ended"] == ran_out) & ~is_aged
    applies &= (options["phase"] == course.phase[rows, None]) & (
        ran_out | (course.reading[rows, None] < levels)
    )
    # Of the levels that the reading is below, the first counts.
    cases = options["case"]
    applies &= cases == np.take_along_axis(cases, applies.argmax(axis=1)[:, None], axis=1)
    ages = step.state[rows, 2:] + course.duration[rows, None]
    if is_aged.any():
        is_old = is_aged & (SLACK * ages >= levels) & ~ran_out
        applies = np.where(is_old.any(axis=1, keepdims=True), is_old, applies)
    picks = choice(rng, options["chance"] * applies)
    taken = jax.tree.map(lambda part: part[np.arange(len(rows)), picks], options)
    step.state[rows] = np.column_stack(
        [taken["then"], taken["part"], ages * taken["keeps_age"][:, None]]
    )
    for index, laws in effect["laws"].items():
        factors = np.zeros(len(step.state))
        factors[rows] = taken["factor"]
        for group, law in _alike(laws, rows[taken["index"] == index]):
            step.state[group, 0] += factors[group] * draw(law, rng, len(group))
    step.failure[rows] = np.where(taken["failed"] > 0, course.failure[rows], np.inf)
    step.down_from[rows] = np.where(down > 0, 0.0, step.failure[rows])
    pairs = zip(
        (step.paid, step.running, step.while_down, step.held), (taken["paid"], *rates), strict=True
    )
    for whole, part in pairs:
        for name, values in part.items():
            whole[name][rows] = values
