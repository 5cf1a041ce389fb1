"""A process from one function of its key, the state and the landing."""

import renewal
from renewal.parameters import number


def process(transitions, states=(0,), **keys):
    class Ruled(renewal.Process):
        level: float = number(default=0.5)

        def states(self):
            return states

        def transitions(self, x, to):
            return transitions(self.level, x, to)

    return Ruled(**keys)
