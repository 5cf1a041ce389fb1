"""The choices of an inspector who may follow any rule, for `renewal.decide`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from renewal import Process
from renewal.blocks import Block, failed, inspection, working
from renewal.kernels import Interval, Landing
from renewal.parameters import number


class Choice(NamedTuple):
    """What is done at an inspection that finds the unit working, and when the next one comes."""

    action: str
    period: float


class Choosing(Process):
    """The policy from just before an inspection's action, so that the state is the wear found."""

    policy: Any
    acts: Any = number()
    period: Any = number()

    def states(self) -> list[Interval]:
        return [Interval(0.0, self.policy.failure_level)]

    def beginning(self) -> tuple[Any, Any]:
        # There is no inspection at time 0. An origin of -1 marks that, as no part has it.
        return self.policy.start, jnp.asarray(-1)

    def transitions(self, x: jax.Array, to: Landing) -> list[Block]:
        policy, costs, acts = self.policy, self.policy.costs, self.acts * (to.origin >= 0)
        left = x * (1 - acts * policy.efficiency)
        # A block pays at its end, so the action's cost is carried there with interest.
        interest = 1.0 if self.discount_rate is None else jnp.exp(self.discount_rate * self.period)
        found = inspection(policy.wear, left, after=self.period, failure_level=policy.failure_level)
        return found.outcomes(
            working(then=lambda wear: wear),
            failed(cost=costs.corrective, cost_per_time=costs.downtime),
            cost=costs.inspection + acts * costs.preventive * interest,
        )
