"""Draw the blocks of a process. JAX reads the rules, and NumPy draws the wear or the law."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._process._form import probed
from renewal._programs import program
from renewal.blocks import Block
from renewal.blocks._inspection import WearInspection
from renewal.kernels import Interval
from renewal.operators import TRANSITIONS
from renewal.validation.simulators import wear_paths
from renewal.validation.simulators.durations import draw, remaining
from renewal.validation.simulators.stepping import Step

# Paths are padded to one of these counts, since each is a program of its own.
_BATCHES = (256, 2048)
_SETTINGS = ("x", "after", "failure_level", "noise", "threshold", "age", "until", "weight")


class _Drawn(NamedTuple):
    """What happened in one block. `ran_out` is a failure, or the end of a life."""

    duration: np.ndarray
    found: np.ndarray
    reading: np.ndarray
    ran_out: np.ndarray
    failure: np.ndarray


class Blocks(NamedTuple):
    """The blocks of a process."""

    process: Any

    def step(self, rng: np.random.Generator, state: np.ndarray) -> Step:
        """Choose a block for each path, draw it, and apply the outcome that follows."""
        count = len(state)
        settings = on_rows(_settings, self.process, state)
        chosen = _choice(rng, np.column_stack([one["weight"] for one in settings]))
        duration, found, reading = np.zeros((3, count))
        drawn = _Drawn(duration, found, reading, np.zeros(count, bool), np.full(count, np.inf))
        for index, one in enumerate(settings):
            for rows, own in _alike(one, np.flatnonzero(chosen == index)):
                for whole, part in zip(drawn, _draw(own, rng), strict=True):
                    whole[rows] = part
        effects = on_rows(_effects, self.process, np.column_stack([state, drawn.found]))
        paid, running, while_down, held = (_zeros_by_name(count) for _ in range(4))
        failure, down_from = np.full((2, count), np.inf)
        step = Step(state.copy(), duration, paid, running, while_down, failure, down_from, held)
        for index, effect in enumerate(effects):
            _apply(step, effect, drawn, np.flatnonzero(chosen == index), rng)
        for index, states in enumerate(self.process.states()):
            if not isinstance(states, Interval):
                step.state[step.state[:, 1] == index, 0] = states
        return step


def _zeros_by_name(count: int) -> dict[str, np.ndarray]:
    return defaultdict(lambda: np.zeros(count))


def on_rows(function: Callable, process: Any, rows: np.ndarray) -> Any:
    """Run a program of a batch of rows on any number of them."""
    size = _BATCHES[len(rows) > _BATCHES[0]]
    padded = rows[np.minimum(np.arange(-(-len(rows) // size) * size), len(rows) - 1)]
    found = [function(process, batch) for batch in padded.reshape(-1, size, rows.shape[1])]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *found)


def _blocks(process: Any, row: jax.Array) -> list[Any]:
    return [one for one in probed(process, row[0], row[1].astype(int)) if isinstance(one, Block)]


@program
def _settings(process: Any, rows: jax.Array) -> list[dict[str, Any]]:
    def one(block: Any) -> dict[str, Any]:
        numbers = ((name, getattr(block, name, None)) for name in _SETTINGS)
        found = {name: jnp.asarray(value, float) for name, value in numbers if value is not None}
        is_worn = isinstance(block, WearInspection)
        return found | ({"wear": block.wear} if is_worn else {"law": block.law})

    return jax.vmap(lambda row: [one(block) for block in _blocks(process, row)])(rows)


@program
def _effects(process: Any, rows: jax.Array) -> list[dict[str, Any]]:
    def one(block: Any, found: jax.Array) -> dict[str, Any]:
        def number(value: Any) -> jax.Array:
            return jnp.asarray(value(found) if callable(value) else value, float)

        options = []
        for outcome in block.endings:
            amounts = {n: number(a) for n, a in outcome.amounts.items() if n != TRANSITIONS}
            option: dict[str, Any] = {
                key: number(getattr(outcome, key)) for key in ("then", "part", "chance")
            }
            option["level"] = number(np.inf if outcome.level is None else outcome.level)
            option["ran_out"] = number(outcome.kind in ("failed", "ended"))
            option |= {"fails": number(outcome.kind == "failed"), "paid": amounts}
            width = max(np.size(leaf) for leaf in jax.tree.leaves(option))
            options.append(jax.tree.map(lambda leaf, n=width: jnp.broadcast_to(leaf, n), option))
        running = jax.tree.map(number, tuple(map(dict, block.running[:2])))
        return {
            "options": jax.tree.map(lambda *parts: jnp.concatenate(parts), *options),
            "rates": (*running, jax.tree.map(number, dict(block.running.sources))),
            "down": number(block.running.down),
        }

    return jax.vmap(lambda row: [one(block, row[2]) for block in _blocks(process, row)])(rows)


def _choice(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    limits = np.cumsum(weights, axis=1)
    return np.sum(rng.random((len(limits), 1)) * limits[:, -1:] >= limits[:, :-1], axis=1)


def _alike(settings: dict[str, Any], rows: np.ndarray) -> Iterator[tuple[np.ndarray, dict]]:
    """The rows in groups that have one wear or law, each with its settings."""
    key = "wear" if "wear" in settings else "law"
    leaves = [
        leaf[rows].reshape(len(rows), -1) for leaf in jax.tree.leaves(settings[key]) if len(rows)
    ]
    table = np.hstack([np.zeros((len(rows), 0)), *leaves])
    labels = np.zeros(len(rows), int)
    if np.any(table != table[:1]):
        labels = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    for group in (rows[labels == label] for label in range(labels.max(initial=-1) + 1)):
        own = {name: value[group] for name, value in settings.items() if name != key}
        yield (
            group,
            own
            | {key: jax.tree.map(lambda leaf, at=group[0]: np.asarray(leaf[at]), settings[key])},
        )


def _draw(own: dict[str, Any], rng: np.random.Generator) -> _Drawn:
    count = len(own["weight"])
    if "law" in own:
        age = own.get("age", own.get("x"))
        life = draw(own["law"], rng, count) if age is None else remaining(own["law"], age, rng)
        if "after" in own:
            ran_out, found = life <= own["after"], age + own["after"]
            return _Drawn(own["after"], found, found, ran_out, np.where(ran_out, life, np.inf))
        duration = np.minimum(life, np.maximum(own.get("until", np.inf), 0.0))
        return _Drawn(duration, duration, duration, life <= duration, duration)
    wait, wear = np.zeros(count), own["x"]
    if "threshold" in own:
        wait, gain = wear_paths.passage(own["wear"], rng, own["threshold"] - wear)
        wear = wear + gain
    gain, failure = wear_paths.within(own["wear"], rng, own["after"], own["failure_level"] - wear)
    reading = wear + gain + own.get("noise", 0.0) * rng.standard_normal(count)
    return _Drawn(wait + own["after"], wear + gain, reading, failure < np.inf, wait + failure)


def _apply(step: Step, effect: dict, drawn: _Drawn, rows: np.ndarray, rng: Any) -> None:
    """Fill in the step for the rows that took one block."""
    options, rates, down = jax.tree.map(
        lambda part: part[rows], (effect["options"], effect["rates"], effect["down"])
    )
    ran_out, levels = drawn.ran_out[rows, None], options["level"]
    applies = (options["ran_out"] == ran_out) & (ran_out | (drawn.reading[rows, None] < levels))
    # Of the levels that the reading is below, the first counts.
    first = np.take_along_axis(levels, applies.argmax(axis=1)[:, None], axis=1)
    picks = _choice(rng, options["chance"] * (applies & (levels == first)))
    taken = jax.tree.map(lambda part: part[np.arange(len(rows)), picks], options)
    step.state[rows] = np.column_stack([taken["then"], taken["part"]])
    step.failure[rows] = np.where(taken["fails"] > 0, drawn.failure[rows], np.inf)
    step.down_from[rows] = np.where(down > 0, 0.0, step.failure[rows])
    pairs = zip(
        (step.paid, step.running, step.while_down, step.held), (taken["paid"], *rates), strict=True
    )
    for whole, part in pairs:
        for name, values in part.items():
            whole[name][rows] = values
