"""The discrete part of the state, just after a health inspection and whatever it decided.

It is the phase of the usage clock, the profile last seen, and the true profile. HBM and HUBM1
are the case of a clock that ticks at every step. Only multiples of the greatest common divisor
of all periods occur as phases, and at phase 0 the profile seen is the true one.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


class Schedule(eqx.Module):
    """The states and how they follow each other. State i is profile i at phase 0, if there is one.

    An *outcome* is the pair (profile seen, true profile) in which an interval ends.
    """

    seen: tuple[int, ...] = eqx.field(static=True)  # by state, like the next three
    profile: tuple[int, ...] = eqx.field(static=True)
    phase: jax.Array  # steps since the last usage inspection
    period: jax.Array  # steps to the next health inspection
    clock: jax.Array  # steps between usage inspections
    found: tuple[int, ...] = eqx.field(static=True)  # the profile seen, by outcome
    kept: jax.Array  # the next state without a replacement, by (state, outcome)
    renewed: jax.Array  # the same after one
    has_room: jax.Array

    def __init__(self, periods: jax.Array, clock: jax.Array, restarts: bool, phases: int) -> None:
        """For whole periods by profile. There is room for `phases`; spare ones are never reached.

        If a replacement `restarts` the usage, the profile is then known to be 0.
        """
        profiles = len(periods)
        every = np.indices((phases, profiles, profiles)).reshape(3, -1)
        count, seen, profile = every[:, (every[0] > 0) | (every[1] == every[2])]
        outcomes = every[1:, : profiles**2] if phases > 1 else np.stack([seen, profile])
        # The stride is clock / n for the least n that divides every period by it.
        strides = jnp.maximum(clock // np.arange(phases, 0, -1), 1)
        divides = jnp.all(jnp.append(periods, clock)[:, None] % strides[None, :] == 0, axis=0)
        stride = jnp.max(jnp.where(divides, strides, 1))
        self.phase, self.period = count * stride % clock, periods[seen]
        later = ((self.phase + self.period) % clock // stride)[:, None]

        def state(seen: np.ndarray, profile: np.ndarray) -> jax.Array:
            index = profiles * (1 + (later - 1) * profiles + seen[None, :]) + profile[None, :]
            return jnp.where(later == 0, profile[None, :], index)

        self.kept, self.renewed = state(*outcomes), state(*outcomes * (not restarts))
        self.seen, self.profile, self.found = (
            tuple(a.tolist()) for a in (seen, profile, outcomes[0])
        )
        self.clock, self.has_room = clock, clock <= phases * stride
