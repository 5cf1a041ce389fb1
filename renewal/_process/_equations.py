"""The results that a `Process` offers, and the equations that give each of them."""

import dataclasses
from collections.abc import Callable, Collection, Iterator
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import discounting
from renewal._process._cut_tails import decay_truncation, has_heavy_tail, mean_truncation
from renewal._process._form import outline
from renewal._process._kernel import ProcessKernel, sizes_of
from renewal._process._planning import SMALL, breaks
from renewal._process._shifted import Shifted
from renewal._process._soundness import masses
from renewal._programs import program
from renewal._solving._declared import Quantity, with_errors
from renewal.blocks._account import DOWN, DOWNTIME, TRANSITIONS, UP
from renewal.errors import InputError
from renewal.kernels import Kernel, LongRun, transient
from renewal.kernels._grid import Grid
from renewal.kernels._methods._sampling import survey

DECAY_RATE = "asymptotic_failure_rate"
_GROSS_MASS_ERROR = 1e-2


class Offer(NamedTuple):
    """A result, the method of `Equations` that computes it, and the equation that it reads."""

    quantity: Quantity
    method: str
    equation: str = ""


def offers(process: Any) -> dict[str, Offer]:
    """All results that the form of a process allows, in the order to show them."""
    found: dict[str, Offer] = {}
    for offer in _offers(process):
        is_available = process.time is not None or not offer.quantity.timed
        if is_available:
            found.setdefault(offer.quantity.name, offer)
    return found


def declared(process: Any) -> list[Quantity]:
    """The same as declarations, with those that need a time."""
    return list({offer.quantity.name: offer.quantity for offer in _offers(process)}.values())


def _offers(process: Any) -> Iterator[Offer]:
    form, stopped = outline(process), process.until_failure
    if unknown := set(stopped) - set(form.names):
        raise InputError.unknown("name in until_failure", unknown.pop(), form.names)

    def offer(name: str, meaning: str, method: str, equation: str = "", **how: Any) -> Offer:
        return Offer(Quantity(name, meaning, **{"kind": "number", **how}), method, equation)

    for name in form.names:
        meaning = "its mean total up to `time`" if name in form.rewarded else "its mean at `time`"
        method = "stopped" if name in stopped and form.has_blocks else "at_time"
        yield offer(name, meaning, method, name, timed=True)
    chance, amount = {"kind": "probability"}, {"kind": "positive"}
    own = [
        offer(
            "availability",
            "the probability of working at `time`",
            "at_time",
            UP,
            timed=True,
            **chance,
        ),
        offer(
            "downtime",
            "the mean time spent down up to `time`",
            "at_time",
            DOWNTIME,
            timed=True,
            **amount,
        ),
        offer(
            "long_run_availability",
            "the long-run share of time spent working",
            "average",
            UP,
            **chance,
        ),
        offer(
            "long_run_unavailability",
            "the long-run share of time spent down",
            "average",
            DOWN,
            **chance,
        ),
    ] * (form.only_blocks and form.can_be_down)
    if form.only_blocks and form.can_fail:
        meaning = "the probability of no failure up to `time`"
        own.insert(0, offer("reliability", meaning, "stopped", UP, timed=True, **chance))
    yield from (one for one in own if one.quantity.timed and one.quantity.name not in form.names)
    discounts = process.discount_rate is not None and "cost" in form.rewarded
    if discounts:
        yield Offer(discounting.QUANTITIES[0]._replace(kind="number"), "discounted", "cost")
    for name in form.names if form.goes_on else ():
        if name in form.rewarded and name not in stopped:
            yield offer(f"{name}_rate", "the same per unit of time, in the long run", "rate", name)
        elif name not in stopped and name not in form.endless:
            yield offer(f"long_run_{name}", "its long-run mean", "average", name)
    yield from (one for one in own if not one.quantity.timed)
    if form.can_fail:
        yield offer("mttf", "the mean time to the first failure", "mttf", **amount)
        meaning = "the rate at which reliability finally decays"
        yield offer(DECAY_RATE, meaning, "decay", on_request=form.has_blocks, **amount)
    if discounts:
        yield Offer(discounting.QUANTITIES[1]._replace(kind="number"), "present", "cost")
        yield Offer(discounting.QUANTITIES[2]._replace(kind="number"), "equivalent", "cost")
    if not form.only_blocks:
        return
    spread: Any = partial(offer, on_request=True, **amount)
    amounts = {name: name for name in form.names if name in form.rewarded and name not in stopped}
    for name, equation in {"renewal": TRANSITIONS, **amounts}.items():
        meaning = f"the standard deviation of `{name}`".replace(
            "`renewal`", "the number of renewals"
        )
        yield spread(
            f"{name}_deviation", meaning, "deviation", equation, timed=True, spread_of=name
        )
    for name in ("discounted_cost", "present_cost") if discounts else ():
        meaning, is_timed = f"the standard deviation of `{name}`", name == "discounted_cost"
        yield spread(
            f"{name}_deviation",
            meaning,
            f"{name}_deviation",
            "cost",
            timed=is_timed,
            spread_of=name,
        )


def scales(process: Any, profile: dict[str, Any]) -> dict[str, float]:
    """For each result, the small amount of one transition that the profile has for its equation."""
    found = {}
    for name, (_, method, equation) in offers(process).items():
        small = float(profile["small"].get(equation, 0.0))
        per_time = method in ("rate", "equivalent")
        # A deviation is the root of a difference, and has fewer digits where it is small.
        found[name] = small / (
            profile["wait"] if per_time else SMALL if "deviation" in method else 1
        )
    return found


def evaluate(process: Any, grid: Grid, names: Collection[str] | None) -> dict[str, jax.Array]:
    """The results of these names; by default all that the process declares."""
    offered = offers(process)
    if names is None:
        names = [one.name for one in process.quantities() if not one.on_request]
        if not offered:
            raise InputError(
                f"{type(process).__name__} has no result: give some Flow a reward, a source or a "
                "failure, and give time if the results have no long run"
            )
    wanted = {name: offered[name] for name in names if name in offered}
    is_list = np.ndim(process.start) > 0
    if is_list and sizes_of(process, grid).shifted:
        # The solution jumps in the state, so no mesh interpolates it.
        def alone(start: jax.Array) -> dict[str, jax.Array]:
            return evaluate(eqx.tree_at(lambda one: one.start, process, start), grid, list(wanted))

        found = jax.lax.map(alone, jnp.asarray(process.start))
        return {name: found[name] for name in [*wanted, *found]}
    equations = Equations(process, grid, tuple(wanted.values()))
    results = {name: getattr(equations, one.method)(one.equation) for name, one in wanted.items()}
    cut = {DECAY_RATE: equations.cut_tail()} if DECAY_RATE in wanted and equations.decays else {}
    means = [name for name, one in wanted.items() if one.method in ("rate", "average", "mttf")]
    if means and outline(process).has_densities:
        # Blocks cut their tails further out on each level.
        share = mean_truncation(*jax.lax.stop_gradient((equations._kernel, equations._going_on)))
        sizes = {name: jnp.where(jnp.isinf(results[name]), 0.0, results[name]) for name in means}
        cut |= {name: share * size for name, size in sizes.items()}
    if is_list:
        results, cut = (
            {n: equations.at_starts(v) for n, v in one.items()} for one in (results, cut)
        )
    return with_errors(results, truncations=jax.tree.map(abs, cut))


@program
def outlasts_exponentials(process: Any, grid: Grid) -> jax.Array:
    """Whether a heavy-tailed duration comes before the first failure, so that nothing decays."""
    return Equations(process, grid, ()).is_heavy()


class Equations:
    """The solves behind the results that are wanted, each made once.

    For a list of starts they give values at all nodes, which `at_starts` then interpolates.
    """

    def __init__(self, process: Any, grid: Grid, wanted: tuple[Offer, ...]) -> None:
        self._process, self._grid, self._wanted = process, grid, wanted
        self._form, self._rate = outline(process), process.discount_rate
        self._kernel: ProcessKernel = process.kernel(grid)
        last = self._kernel.start
        self._start: Any = np.arange(last) if np.ndim(process.start) else last
        self._solved = cache(self._solve_at_time)
        self.decays = any(one.method == "decay" for one in wanted)

    def at_starts(self, values: jax.Array) -> jax.Array:
        """From the nodes along the first axis to the starts."""
        x, part = jnp.broadcast_arrays(*self._process.beginning())
        total, first = jnp.zeros(()), 0
        for index, mesh in enumerate(self._kernel.meshes):
            own = values[first : (first := first + (mesh.size if mesh else 1))]
            weights = mesh.weights(x) if mesh else np.ones((len(x), 1))
            finite = jnp.where(jnp.isinf(own), 0.0, own)
            read = jnp.tensordot(weights, finite, 1) + jnp.max(own - finite, 0, keepdims=True)
            total += jnp.where((part == index).reshape(-1, *[1] * (own.ndim - 1)), read, 0.0)
        return total

    def at_time(self, name: str) -> jax.Array:
        return self._solved("at_time")[name]

    def stopped(self, name: str) -> jax.Array:
        return self._solved("stopped")[name]

    def discounted(self, name: str) -> jax.Array:
        return self._solved("discounted")[name]

    def rate(self, name: str) -> jax.Array:
        return self._in_the_long_run(self._going_on, lambda run: run.rates()[name])

    def average(self, name: str) -> jax.Array:
        return self._in_the_long_run(self._going_on, lambda run: run.averages()[name])

    def mttf(self, _: str) -> jax.Array:
        def mean(run: LongRun) -> jax.Array:
            noticed = run.time_to_failure()
            if not self._form.has_blocks:
                return noticed
            # The kernel ends when a failure is seen, which is later by the time spent failed.
            hidden = run.totals_until_failure()[DOWNTIME]
            return noticed - jnp.where(jnp.isinf(noticed), 0.0, hidden)

        return self._in_the_long_run(self._until_failure, mean)

    def decay(self, _: str) -> jax.Array:
        exists = jnp.where(self.is_heavy(), jnp.nan, 0.0)
        return self._decay.rate * self._proper(self._until_failure) + exists

    def is_heavy(self) -> jax.Array:
        return has_heavy_tail(*jax.lax.stop_gradient((self._stopping, self._until_failure)))

    def cut_tail(self) -> jax.Array:
        """What the decay rate may owe to the tails that the terms cut off."""
        kernel, run, decay = jax.lax.stop_gradient(
            (self._stopping, self._until_failure, self._decay)
        )
        cut = partial(decay_truncation, kernel, run._samples)
        return jax.vmap(cut)(decay) if np.ndim(self._start) else cut(decay)

    def equivalent(self, name: str) -> jax.Array:
        return self._each(self._forever.rates)[..., self._column(name)]

    def present(self, name: str) -> jax.Array:
        if not self._form.goes_on:
            return self.equivalent(name) / jnp.where(self._rate > 0, self._rate, 1e-200)
        return discounting.present_value(self.equivalent(name), self._rate)

    def deviation(self, name: str, rate: Any = None) -> jax.Array:
        doubled = dataclasses.replace(
            self._kernel, squared=name, rate=0.0 if rate is None else rate
        )
        rates = None if rate is None else rate * np.repeat([2.0, 1.0], doubled.start + 1)
        square = self._transient(doubled, [name], rates)[name]
        return _root(square - self._transient(self._kernel, [name], rate)[name] ** 2, square)

    def discounted_cost_deviation(self, name: str) -> jax.Array:
        return self.deviation(name, self._rate)

    def present_cost_deviation(self, name: str) -> jax.Array:
        def variance(node: jax.Array) -> jax.Array:
            centre, future = (part[..., self._column(name)] for part in self._forever.solve(node))
            kernel = dataclasses.replace(
                self._kernel, squared=name, rate=self._rate, future=future, centre=centre
            )
            return discounting.equivalent_rates(kernel, self._grid, node, 2 * self._rate)[name]

        each = (
            variance(self._start)
            if not np.ndim(self._start)
            else jax.lax.map(variance, self._start)
        )
        return discounting.present_value(_root(each * self._rate / 2, 0.0), self._rate) + jnp.where(
            (self._rate == 0) & (each > 0), jnp.inf, 0.0
        )

    @cached_property
    def _stopping(self) -> ProcessKernel:
        is_apart = self._form.has_blocks
        return dataclasses.replace(self._kernel, stopped=True) if is_apart else self._kernel

    @cached_property
    def _going_on(self) -> LongRun:
        return LongRun.of(self._kernel, self._grid, self._kernel.start)

    @cached_property
    def _until_failure(self) -> LongRun:
        is_apart = self._form.has_blocks
        return (
            LongRun.of(self._stopping, self._grid, self._kernel.start)
            if is_apart
            else self._going_on
        )

    @cached_property
    def _decay(self) -> Any:
        return self._each(lambda node: self._until_failure.starting_at(node).decay())

    @cached_property
    def _forever(self) -> discounting.Forever:
        return discounting.Forever.of(self._kernel, self._grid, self._rate)

    def _column(self, name: str) -> int:
        return survey(self._kernel).names.index(name)

    def _each(self, function: Callable[[Any], Any]) -> Any:
        return jax.vmap(function)(self._start) if np.ndim(self._start) else function(self._start)

    def _in_the_long_run(self, run: LongRun, read: Callable[[LongRun], jax.Array]) -> jax.Array:
        return self._each(lambda node: read(run.starting_at(node))) * self._proper(run)

    def _proper(self, run: LongRun) -> jax.Array:
        lost = jnp.max(abs(masses(run._samples, self._kernel.size) - 1))
        return jnp.where(lost < _GROSS_MASS_ERROR, 1.0, jnp.nan)

    def _solve_at_time(self, method: str) -> dict[str, jax.Array]:
        names = [one.equation for one in self._wanted if one.method == method]
        kernel = self._stopping if method == "stopped" else self._kernel
        # The shifted form subtracts sources from each other, so it is given the smaller one.
        flips = UP in names and sizes_of(self._process, self._grid).shifted
        names = [DOWN if flips and name == UP else name for name in names]
        found = self._transient(kernel, names, self._rate if method == "discounted" else None)
        found |= {UP: 1 - found[DOWN]} if flips else {}
        return {name: value * self._timed for name, value in found.items()}

    @cached_property
    def _timed(self) -> jax.Array:
        """1, or NaN if some term lies before time 0."""
        untimed = jnp.isnan(jnp.concatenate(breaks(self._kernel), axis=1)).any()
        return jnp.where(untimed, jnp.nan, 1.0)

    def _transient(self, own: ProcessKernel, names: list[str], rate: Any) -> dict[str, jax.Array]:
        kernel: Kernel = own if rate is None else discounting.discounted(own, self._grid, rate)
        start, process = self._start, self._process
        if sizes_of(process, self._grid).shifted:
            kernel = Shifted(own, 0.0 if rate is None else rate)
            start = kernel.start
        until = process.until_failure
        return transient(kernel, self._grid, process.time, start, until_failure=until, names=names)


def _root(variance: jax.Array, square: Any) -> jax.Array:
    """The deviation. A variance that is only the rounding of a mean square counts as 0."""
    is_seen = abs(variance) > 1e-14 * square
    root = jnp.sqrt(jnp.where(is_seen, abs(variance), 1.0))
    return jnp.where(is_seen, root, 0.0 * variance)
