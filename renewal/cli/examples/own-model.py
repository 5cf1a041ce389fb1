# A model of your own, as a Python file for --load
#
#   renewal example own-model > own.py
#   renewal example own-study > own.toml
#   renewal validate own.toml --load own.py
import renewal
from renewal.blocks import Wear, below, failed, inspection, working
from renewal.kernels import Interval
from renewal.parameters import number


class Inspected(renewal.Process):
    """Wear fails at 10. From the threshold on, an inspection's repair leaves 40 % of it."""

    wear: Wear
    threshold: float = number(at_least=4, at_most=10)
    period: float = number(above=0)

    def states(self):
        return [Interval(0.0, self.threshold)]

    def transitions(self, x, to):
        found = inspection(self.wear, x, after=self.period, failure_level=10)
        return found.outcomes(
            below(self.threshold, cost=1),
            working(then=lambda wear: 0.4 * wear, cost=11),
            failed(cost=101, cost_per_time=25),
        )
