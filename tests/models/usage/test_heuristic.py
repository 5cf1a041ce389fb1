import numpy as np
from scipy.special import gammainc, gammaincc

from renewal.models import GammaWear, Usage
from renewal.models.usage import Costs, heuristic_gap

LEVEL = 4


def cost_rate_alone(shape, threshold, period):
    """The cost of one life over its length, with the density of visits on a midpoint rule."""
    gains = shape * period * np.arange(1, 60)[:, None]
    edges = np.linspace(0, threshold, 401)
    visits = np.diff(gammainc(gains, edges[None, :]).sum(axis=0))
    tails = gammaincc(shape * period, LEVEL - (edges[1:] + edges[:-1]) / 2)
    failure, inspections = gammaincc(shape * period, LEVEL) + visits @ tails, 1 + visits.sum()
    return (5 + 25 * failure + inspections) / (period * inspections)


def test_each_profile_is_tuned_alone_and_the_joint_optimum_is_better():
    model = Usage(
        policy="hubm1",
        failure_level=LEVEL,
        threshold=1,
        period=1,
        transition=[[0.7, 0.3], [0.3, 0.7]],
        wear=GammaWear(shape=[0.5, 1], rate=1),
        costs=Costs(corrective=30, preventive=5, health_inspection=0.4, usage_inspection=0.6),
    )
    found = heuristic_gap(model, longest_period=2)
    tuned = found.heuristic.model
    for shape, threshold, period in zip([0.5, 1], tuned.threshold, tuned.period, strict=True):
        rivals = [cost_rate_alone(shape, at, n) for at in np.linspace(0.1, 3.9, 39) for n in (1, 2)]
        assert cost_rate_alone(shape, threshold, period) <= min(rivals) + 1e-6
    gap = found["gap"]
    assert gap.value == found.heuristic["cost_rate"].value - found.optimum["cost_rate"].value
    assert gap.value > gap.error
