"""The discrete part of the state, just after a health inspection and whatever it decided.

It is the true profile, the profile last seen, and the phase of the usage clock. HBM and HUBM1
are the case of a clock that ticks at every step. Only multiples of the greatest common divisor
of all periods occur as phases, and at phase 0 the profile seen is the true one.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


def state_count(profiles: int, phases: int) -> int:
    """The number of discrete states."""
    return profiles + (phases - 1) * profiles**2


def outcome_count(profiles: int, phases: int) -> int:
    """The number of pairs (profile seen, true profile) in which an interval can end."""
    return profiles if phases == 1 else profiles**2


class Schedule(eqx.Module):
    """When each state inspects next, and in which states it can then be.

    State i, for i below the number of profiles, is profile i at phase 0.

    Attributes
    ----------
    periods
        Steps to the next health inspection, for each profile seen, as integers.
    clock
        Steps between usage inspections, as an integer.
    restarts
        Whether a replacement puts the system in profile 0, which is then known.
    phases
        The phases that there is room for. The spare ones are never reached.
    """

    periods: jax.Array
    clock: jax.Array
    restarts: bool = eqx.field(static=True)
    phases: int = eqx.field(static=True)

    @property
    def profiles(self) -> int:
        """The number of profiles."""
        return len(self.periods)

    @property
    def has_room(self) -> jax.Array:
        """Whether `phases` is enough for these periods."""
        return self.clock <= self.phases * self._stride

    @property
    def profile(self) -> np.ndarray:
        """The true profile of each state."""
        return np.arange(state_count(self.profiles, self.phases)) % self.profiles

    @property
    def seen(self) -> np.ndarray:
        """The profile last seen in each state."""
        return np.concatenate(
            [np.arange(self.profiles), self._later // self.profiles % self.profiles]
        )

    @property
    def phase(self) -> jax.Array:
        """Steps since the last usage inspection in each state."""
        counts = np.concatenate([np.zeros(self.profiles, int), 1 + self._later // self.profiles**2])
        return counts * self._stride % self.clock

    @property
    def period(self) -> jax.Array:
        """Steps from each state to the next health inspection."""
        return self.periods[self.seen]

    @property
    def outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        """The profile seen and the true one, for each way that an interval can end."""
        index = np.arange(outcome_count(self.profiles, self.phases))
        return index if self.phases == 1 else index // self.profiles, index % self.profiles

    def next_states(self, *, replaced: bool) -> jax.Array:
        """The next state, by state and outcome."""
        seen, profile = (
            each[None, :] * (not (replaced and self.restarts)) for each in self.outcomes
        )
        count = ((self.phase + self.period) % self.clock // self._stride)[:, None]
        later = self.profiles * (1 + (count - 1) * self.profiles + seen) + profile
        return jnp.where(count == 0, profile, later)

    @property
    def _later(self) -> np.ndarray:
        return np.arange((self.phases - 1) * self.profiles**2)

    @property
    def _stride(self) -> jax.Array:
        candidates = np.arange(self.phases, 0, -1)
        # The stride is clock / n for the least n that divides every period by it.
        stride = jnp.maximum(self.clock // candidates, 1)
        divides = jnp.all(jnp.append(self.periods, self.clock)[:, None] % stride[None, :] == 0, 0)
        return jnp.max(jnp.where(divides, stride, 1))
