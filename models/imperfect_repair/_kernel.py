"""The kernels of Models I and II, from one maintenance to the next.

Time is in units of 1 / shape and wear in units of 1 / rate, so results cannot depend on the
user's units. The state is the margin m = M − wear. The nodes are a mesh in log m, then the new
system, then the start.

A cycle lasts S = r + τ, where r is the time of the alarm, and ends with the wear o above the
threshold. It is a failure if o > d = L − M. Otherwise:

- Model I lands at the margin ρm − (1 − ρ)o, and holds if that is positive.
- Model II goes back to the wear at (1 − ρ)S. That is before the alarm, and holds, if S > τ / ρ.
  The margin then is m Beta(ρS − τ + 1, (1 − ρ)S), reweighted by the chance that a cycle from
  there raises its alarm at ρS − τ and does not fail.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid
from renewal.kernels import Atom, Density, Flow, Kernel, Mesh, gauss
from renewal.models.imperfect_repair._alarm import SlowFactor
from renewal.models.imperfect_repair._rules import (
    BetaRule,
    Sizes,
    Standard,
    latest_passage,
    margin_mesh,
    overshoot_knots,
    pace,
    rarity,
    time_knots,
)
from renewal.special import gamma_tails, log_poisson

UNTIL_FAILURE = ("reliability", "failure_probability")

_BATCH = 6


class Outcomes(NamedTuple):
    """Densities in r of the ways a cycle ends, over f_(r+1)(m), at the slow factor's nodes."""

    failed: jax.Array
    replaced: jax.Array  # in Model II, all that did not fail
    landed: jax.Array | None  # on each mesh node; Model I only


class RepairKernel(Kernel):
    """Either model, tabulated for one grid."""

    given: Standard
    mesh: Mesh
    margins: jax.Array
    latest: jax.Array
    alarms: Mesh
    outcomes: Outcomes
    tails: tuple[jax.Array, jax.Array]
    shrunk: jax.Array | None
    grid: Grid
    every_time: bool = eqx.field(static=True)

    def __init__(self, given: Standard, by_age: bool, grid: Grid, every_time: bool) -> None:
        threshold, room, _, delay, _ = given
        self.mesh = margin_mesh(given, by_age, grid)
        self.given, self.grid, self.every_time = given, grid, every_time
        self.margins = jnp.append(
            jnp.exp(self.mesh.nodes), jnp.array([given.threshold, given.start_margin])
        )
        margins = jnp.where(self.margins > 0, self.margins, 1.0)

        # The decay rate weighs late alarms by as much as a cycle is unlikely to be survived.
        # The limit grows with the level, so that the error estimate sees what it cuts off.
        tilt = jnp.minimum(rarity(room, delay), 15.0 + 5 * grid.level)
        self.latest = jax.lax.stop_gradient(latest_passage(threshold + tilt))
        slow = SlowFactor(delay, self.latest, grid.order, Sizes(*grid.sizes).spread)
        self.alarms = slow.alarms
        mesh = None if by_age else self.mesh
        self.outcomes = _in_batches(lambda one: _outcomes(one, given, slow, mesh, grid), margins)

        lesser = margins[:, None] * BetaRule(grid).points[None, :]
        self.tails = gamma_tails(delay, room + lesser)
        self.shrunk = self.mesh.weights(jnp.log(lesser)) if by_age else None

    @property
    def size(self) -> int:
        return self.mesh.size + 2

    @property
    def start(self) -> int:
        """The node of the start."""
        return self.size - 1

    def restart(self) -> jax.Array:
        return jnp.asarray(np.eye(self.size)[-2])

    def pace(self, horizon: jax.Array) -> tuple[jax.Array, jax.Array]:
        return pace(self.given, self.shrunk is not None, horizon, self.every_time)

    def groups(self) -> np.ndarray:
        return np.append(np.zeros(self.mesh.size, int), [1, 2])

    def terms(self, node: jax.Array) -> list[Atom | Density]:
        _, room, _, delay, efficiency = self.given
        grid, rule = self.grid, BetaRule(self.grid)
        alarmed = self.margins[node] <= 0
        margin = jnp.where(alarmed, 1.0, self.margins[node])
        row = jax.tree.map(lambda table: table[node], self.outcomes)

        def before_any_arrival(time: jax.Array) -> Flow:
            return _flow(*gamma_tails(time, self.margins[node] + room))

        def arrival(alarm: jax.Array) -> tuple[jax.Array, Flow]:
            """Weights that read a table at this alarm, and the flow but for repairs."""
            log_density = log_poisson(alarm, margin)
            reading = self.alarms.weights(jnp.log1p(alarm)) * (~alarmed * jnp.exp(log_density))
            # No alarm yet: the margin left is m Beta(1, r), and the delay must use it up.
            waiting = rule.weights(jnp.ones(()), alarm, log_density + margin * rule.points)
            up, down = (~alarmed * (waiting @ tail[node]) for tail in self.tails)
            return reading, _flow(up, down, failed=reading @ row.failed)

        def degradation_removed(alarm: jax.Array) -> Flow:
            reading, flow = arrival(alarm)
            return _repaired(
                flow, reading, reading @ row.replaced, reading @ row.landed.sum(axis=1)
            )

        def too_early_to_hold(alarm: jax.Array) -> Flow:
            reading, flow = arrival(alarm)
            replaced = reading @ row.replaced
            return _repaired(flow, replaced[None], replaced, 0.0)

        def age_removed(excess: jax.Array) -> Flow:
            assert self.shrunk is not None
            alarm = holds_from + excess
            reading, flow = arrival(alarm)
            shares = rule.weights(efficiency * excess + 1, (1 - efficiency) * (alarm + delay))
            survives = self.outcomes.replaced[:-2] @ self.alarms.weights(
                jnp.log1p(efficiency * excess)
            )
            landed = shares @ self.shrunk[node] * (survives / (jnp.max(survives) + 1e-300) + 1e-30)
            # Far in the tail the rule sees no mass at all, and neither does `reading`.
            held = reading @ row.replaced
            move = self._landing(node, landed * (held / (jnp.sum(landed) + 1e-100)))
            return _repaired(flow, move, 0.0, held)

        knots = time_knots(self.latest, grid)
        first_knots = time_knots(jnp.minimum(delay, latest_passage(self.margins[-2] + room)), grid)
        terms: list[Atom | Density] = [Density(before_any_arrival, delay, knots=first_knots)]
        if self.shrunk is None:
            moves = jax.vmap(self._landing, (None, 0))(node, row.landed)
            moves += jnp.outer(row.replaced, self.restart())
            terms.append(Density(degradation_removed, self.latest, delay, knots, onto=moves))
        else:
            can_hold = (1 - efficiency) * delay < efficiency * self.latest
            holds_from = delay * (1 - efficiency) / jnp.where(can_hold, efficiency, 1.0)
            holds_from = jnp.where(can_hold, holds_from, self.latest)
            terms += [
                Density(too_early_to_hold, holds_from, delay, knots, onto=self.restart()[None]),
                Density(
                    age_removed, self.latest - holds_from, delay + holds_from, knots - holds_from
                ),
            ]
        if grid.ticks:
            # With no margin the alarm is at once, and no repair can hold.
            survived, failed = (alarmed * tail for tail in gamma_tails(delay, room))
            flow = _repaired(_flow(None, None, failed), survived * self.restart(), survived, 0.0)
            terms.append(Atom(delay, flow))
        return terms

    def _landing(self, node: jax.Array, on_mesh: jax.Array) -> jax.Array:
        """Weights on all nodes, for repairs that hold."""
        # A perfect repair returns to the node that it left, which need not be on the mesh. Only
        # derivatives then see the mesh, through a link too faint to carry any value.
        perfect, held = self.given.efficiency == 1, jnp.sum(on_mesh)
        margin = jnp.where(self.margins[node] > 0, self.margins[node], 1.0)
        drift = on_mesh - held * self.mesh.weights(jnp.log(margin))
        on_mesh = jnp.where(perfect, drift - jax.lax.stop_gradient(drift) + 1e-280, on_mesh)
        return jnp.pad(on_mesh, (0, 2)) + perfect * held * (np.arange(self.size) == node)


def _in_batches(function: Callable[[jax.Array], Outcomes], margins: jax.Array) -> Outcomes:
    """Like `jax.vmap`, but within the cache. Batches are equal, so that one body is compiled."""
    count, batches = len(margins), -(-len(margins) // _BATCH)
    padded = jnp.pad(margins, (0, -count % batches), mode="edge").reshape(batches, -1)
    found = jax.lax.map(jax.vmap(function), padded)
    return jax.tree.map(lambda table: table.reshape(-1, *table.shape[2:])[:count], found)


def _repaired(flow: Flow, move: jax.Array, replaced: Any, held: Any) -> Flow:
    """The flow with its moves, and the repairs that did not and that did hold."""
    reward = {**flow.reward, "repairs": held, "preventive_replacements": replaced}
    return flow._replace(move=move, reward=reward)


def _flow(up: Any, down: Any, failed: Any = None) -> Flow:
    """The flow of a system that is `up` or `down` within its cycle, and ends it `failed`."""
    reward, source = {}, {}
    if down is not None:
        reward = {"downtime": down}
        source = {"availability": up, "unavailability": down}
        source |= {"reliability": up, "failure_probability": down}
    if failed is not None:
        reward |= {"corrective_replacements": failed, "failure_probability": failed}
    return Flow(failure=failed, reward=reward, source=source)


def _outcomes(
    margin: jax.Array, given: Standard, slow: SlowFactor, mesh: Mesh | None, grid: Grid
) -> Outcomes:
    """Integrate over the overshoot, for one margin. With a mesh, this is Model I."""
    _, room, _, delay, efficiency = given
    knots = overshoot_knots(margin, room, delay, grid)
    first, last = knots[0], knots[-1]
    marks = room[None]
    if mesh is not None:
        # Where the landing passes 0, nears it, and crosses each edge of the mesh.
        perfect = efficiency == 1
        graded = np.append(0.0, 2 * 0.14 ** np.arange(1.0, grid.level + 4))
        near_zero = jnp.exp(mesh.edges[-1]).clip(max=efficiency * margin) * graded
        landings = jnp.concatenate([near_zero, jnp.exp(mesh.edges[1:-1])])
        crossings = (efficiency * margin - landings) / jnp.where(perfect, 1.0, 1 - efficiency)
        marks = jnp.append(marks, jnp.where(perfect, last, crossings))
    marks = jnp.where(marks <= first, first, jnp.where(marks >= last, last, marks))
    edges = jnp.concatenate([marks, knots])
    order = jnp.argsort(edges)
    nodes, weights = gauss(edges[order], grid.order + 1, graded=True)

    def past(mark: int) -> jax.Array:
        """By position, not by value, so that a piece of no width has the right derivative."""
        return jnp.repeat(jnp.cumsum(order == mark)[:-1] > 0, nodes.shape[1])

    overshoot = nodes.ravel()
    mass = (weights.ravel() * jnp.exp(log_poisson(delay, overshoot)))[:, None] * slow(
        margin, overshoot
    )
    fails = past(0)
    if mesh is None:
        return Outcomes(fails.astype(float) @ mass, (~fails).astype(float) @ mass, None)
    holds = ~fails & ~past(1)
    landing = efficiency * margin - (1 - efficiency) * overshoot
    landed = mesh.weights(jnp.log(jnp.where(holds & (landing > 0), landing, margin)))
    ends = jnp.stack([fails, ~fails & ~holds]).astype(float) @ mass
    return Outcomes(ends[0], ends[1], (mass * holds[:, None]).T @ landed)
