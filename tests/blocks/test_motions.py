"""Motions and named axes in policies of a user's own: as simulated, or refused with the cause."""

import math

import pytest

import renewal
from renewal.blocks import aged, below, ended, failed, inspection, life, together, working
from renewal.kernels import Interval
from renewal.laws import Gamma, Uniform, Weibull
from renewal.models import GammaWear, WienerWear
from tests.agreement import assert_simulated, on_one_level

pytestmark = pytest.mark.usefixtures("interpreted")

WEAR, LIFE = GammaWear(shape=1.2, rate=1.5), Weibull(2, scale=8.0)
WORN, OLD = Interval(0.0, 10.0), Interval(0.0, math.inf)
IN_ENVIRONMENT = {"wear": WORN, "environment": range(2)}
GENERATOR = [[-0.3, 0.3], [0.5, -0.5]]


def policy(states, transitions, beginning=None):
    class Own(renewal.Process):
        def states(self):
            return states

        def transitions(self, x, to):
            return transitions(x)

    if beginning:
        Own.beginning = lambda self: beginning
    return Own()


def read(x, wear=WEAR, **options):
    return inspection(wear, x, **{"after": 3.0, "failure_level": 10} | options)


def usual(block, **more):
    return block.outcomes(below(6.0), working(cost=20, **more), failed(cost=100), cost=1)


def test_a_failure_that_shows_in_an_environment_with_shocks_and_a_random_wait():
    def transitions(x):
        options = {"environment": GENERATOR, "hazard": lambda wear: 0.01 * wear, "hidden": False}
        wears = GammaWear(shape=[0.7, 2.6], rate=1.5)
        return usual(read(x.wear, wears, after=Uniform(1, 5), **options))

    model = policy(IN_ENVIRONMENT, transitions, {"wear": 3.0, "environment": 1})
    assert_simulated(model, ["mttf"], level=0, paths=5000)


def test_inspections_that_change_nothing_leave_a_life_as_it_is():
    def transitions(x):
        found = inspection(LIFE, x.age, after=Gamma(shape=3, rate=1), hidden=False)
        return found.outcomes(working(then={}), failed(cost=100))

    found = on_one_level(policy({"age": OLD}, transitions), ["cost_rate"], level=2)
    assert found["cost_rate"] == pytest.approx(100 / float(LIFE.mean()), rel=1e-5)


def test_finite_axes_alone():
    """Three lives of the means b, b / 2 and b / 3 end in a failure, and b then changes."""

    def transitions(x):
        return life(Weibull(1, scale=x.b / (1 + x.a))).outcomes(
            ended(when=x.a < 2, then={"a": x.a + 1}, cost=x.b),
            failed(then={"a": 0, "b": 3.5 - x.b}, cost=9),
        )

    model = policy({"a": range(3), "b": [1.0, 2.5]}, transitions, {"a": 1, "b": 2.5})
    found = on_one_level(model, ["cost_rate", "mttf"], level=2)
    assert found["cost_rate"] == pytest.approx((2 * 3.5 + 18) / (3.5 * 11 / 6))
    assert found["mttf"] == pytest.approx(2.5 * 5 / 6)


def test_a_simulation_keeps_two_equal_levels_apart():
    class Twice(renewal.Process):
        low: float = renewal.parameters.number(default=6.0)
        high: float = renewal.parameters.number(default=6.0)

        def states(self):
            return [WORN]

        def transitions(self, x, to):
            early = below(self.high, then=0.0, cost=50)
            return read(x).outcomes(below(self.low), early, working(), failed(), cost=1)

    found = renewal.validation.simulate(Twice(time=10), paths=100, results="cost")
    assert found["cost"].value == 3


TWO, AGED = {"one": WORN, "other": WORN}, {"wear": WORN, "age": Interval(0.0, 9.0)}
WIENER = WienerWear(drift=1, volatility=1)


def test_a_finite_axis_that_follows_the_length_of_a_life():
    def transitions(x):
        early = {"early": lambda lived: lived < 2}
        return life(Weibull(2, scale=5)).outcomes(failed(then=early, cost=1 + 9 * x.early))

    found = on_one_level(policy({"early": range(2)}, transitions), ["cost_rate"], level=2)
    cost = 1 + 9 * -math.expm1(-0.16)
    assert found["cost_rate"] == pytest.approx(cost / (5 * math.gamma(1.5)), rel=1e-7)


def test_a_finite_axis_that_follows_the_wear_found():
    def graded(x):
        then = {"wear": 0.0, "grade": lambda wear: wear > 7}
        return read(x.wear).outcomes(working(then=then), failed(), cost=x.grade)

    def banded(x):
        low, high = ({"wear": 0.0, "grade": grade} for grade in (0, 1))
        return read(x.wear).outcomes(below(7, then=low), working(then=high), failed(), cost=x.grade)

    states = {"wear": WORN, "grade": range(2)}
    one, other = (on_one_level(policy(states, each), ["cost_rate"]) for each in (graded, banded))
    assert one["cost_rate"] == pytest.approx(other["cost_rate"], rel=1e-5)


def test_a_beginning_must_lie_on_the_axes():
    with pytest.raises(renewal.InputError, match="off its axis"):
        policy({"repairs": range(3)}, None, {"repairs": 5})
    with pytest.raises(renewal.InputError, match="define beginning"):
        policy({"state": [1, 2, 3]}, None).replace(start=2)


def by_age(x, *outcomes, **options):
    return read(x.wear, age=x.age, **options).outcomes(*outcomes, working(), failed(), cost=1)


@pytest.mark.parametrize(
    ("states", "transitions", "message"),
    [
        ([WORN], lambda x: usual(read(x, hazard=0.1)), "hazard must be a function"),
        ([WORN], lambda x: usual(read(x, WIENER, hazard=abs)), "wear that only grows"),
        ([WORN], lambda x: usual(read(x, environment=[1, 2])), "must be a square generator"),
        ({"wear": WORN}, lambda x: usual(read(x.wear, environment=GENERATOR)), "needs the axis"),
        ([WORN], lambda x: usual(read(x, LIFE)), "takes no failure_level"),
        ([WORN], lambda x: inspection([LIFE] * 3, x, after=1), "two stages, not 3"),
        ([WORN], lambda x: usual(read(x), then={"wear": 0}), "to be a dictionary"),
        ({"wear": WORN}, lambda x: usual(read(x.wear), then={"ware": 0}), "unknown axis"),
        ({"wear": OLD}, lambda x: usual(read(x.wear)), "may be endless only"),
        ([WORN], lambda x: usual(read(x), when=lambda total: 1), "`when` must be a condition"),
        (
            [WORN],
            lambda x: read(x, hidden=False).outcomes(working(), failed(cost_per_time=1)),
            "a failure ends the wait at once",
        ),
        (TWO, lambda x: usual(read(x.one)), "must return one block"),
        (TWO, lambda x: together(usual(read(one)) for one in x[::-1]), "in their order"),
        (TWO, lambda x: together(usual(read(one, noise=1)) for one in x), "no noise"),
        (TWO, lambda x: together((usual(read(one)) for one in x), needed=3), "from 1 to 2"),
        (TWO, lambda x: together(usual(read(one, after=1 + one)) for one in x), "may only say"),
        (TWO, lambda x: together(usual(read(one), then=11.0) for one in x), "is 11, which is off"),
        (
            TWO,
            lambda x: together([usual(read(x.one)), usual(read(x.other, after=1.0))]),
            "the same `after`",
        ),
        (TWO, lambda x: together(usual(read(one, after=LIFE)) for one in x), "a fixed wait"),
        ([WORN], lambda x: usual(read(x), then=lambda found: Uniform(0, found)), "Scale or shift"),
        (
            {"age": OLD},
            lambda x: inspection(LIFE, x.age, after=1).outcomes(working(), failed(then=x.age)),
            "must lead to the age 0",
        ),
        (AGED, by_age, "needs one outcome aged"),
        (AGED, lambda x: by_age(x, aged(9), after=LIFE), "needs a fixed wait"),
        (AGED, lambda x: by_age(x, aged(9), after=1 + x.age), "may only say"),
        (AGED, lambda x: by_age(x, aged(9), below(3, then={"age": 1})), "the age goes on"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_slip_is_named(states, transitions, message):
    with pytest.raises(renewal.InputError, match=message):
        policy(states, transitions).plan()
