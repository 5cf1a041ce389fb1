"""What is no model is refused by its cause, and what a model says of its states is heeded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import gamma, norm

import renewal
from renewal.blocks import Wear, below, ended, failed, inspection, life, working
from renewal.kernels import Atom, Density, Flow, Interval
from renewal.laws import Exponential, Fixed, Law, Mixture, Uniform, Weibull
from renewal.models import GammaWear, RenewalProcess
from renewal.parameters import number
from renewal.validation import simulate
from tests.agreement import assert_simulated
from tests.process.ruled import process

pytestmark = pytest.mark.usefixtures("interpreted")

UNIT, RANGE = Exponential(rate=1.0), [Interval(0.0, 6.0)]


def lives(*outcomes, law=UNIT, states=(0,), until=None, **options):
    return process(lambda *_: life(law, until=until).outcomes(*outcomes, **options), states)


def inspected(*outcomes, wear=GammaWear(shape=1.2, rate=1.5)):  # noqa: B008
    def transitions(level, x, to):
        return inspection(wear, x, after=2.0, failure_level=10).outcomes(*outcomes, failed(), n=1)

    return process(transitions, RANGE)


def written(flow, states=(0,)):
    return process(lambda _, x, to: [Atom(1.0, flow(to)._replace(reward={"n": 1}))], states, time=3)


def law(**methods):
    return type("Mine", (Law,), {name: staticmethod(f) for name, f in methods.items()})()


class Falls(Wear):
    def density(self, time, gain):
        return norm.pdf(gain, 9 * time, jnp.sqrt(time))

    def tails(self, time, gain):
        return norm.cdf(gain, 9 * time, jnp.sqrt(time)), norm.sf(gain, 9 * time, jnp.sqrt(time))

    def moments(self):
        return 9.0, 1.0


class Heavy(Wear):
    def density(self, time, gain):
        return 1.0001 * gamma.pdf(gain, time)

    def moments(self):
        return 1.0, 1.0


class Ages(Heavy):
    def density(self, time, gain):
        return gamma.pdf(gain, time**1.1)


class Restarted(renewal.Process):
    def states(self):
        return RANGE

    def transitions(self, x, to):
        return [Atom(1.0, Flow(0.5 * to.point(1.0), 0.5))]

    def restart(self, to):
        return to.point(7.0)


NEGATIVE = law(density=lambda t: 4 * jnp.exp(-2 * t) - jnp.exp(-t))
FLAWED = [
    (lives(ended(cost=1), failed(chance=0.001)), "add up to 1.001,"),
    (lives(*[ended(chance=0.3333333, cost=1)] * 3), "add up to 0.9999999,"),
    (lives(failed(chance=20), ended(chance=-19)), "is -19. It must lie from 0 to 1"),
    (lives(failed(), weight=0.9999), "weights of the blocks add up to 0.9999,"),
    (inspected(below(6.0, chance=0.999), working()), "add up to 0.999,"),
    (inspected(below(6.003), working()), "none of the states"),
    (inspected(below(6.0), working(then=lambda y: y - 6.0001)), "none of the states"),
    (lives(failed(then=lambda s: 6.01 * s), working(), until=1, states=RANGE), "none of the"),
    (lives(failed(then=0.5), states=[0, 1]), "none of the states"),
    (lives(failed(then=2, part=1), states=[0, 1, 2]), "none of the states"),
    (process(lambda _, x, to: life(UNIT).outcomes(failed(part=x + 1)), [0, 1]), "none of the"),
    (process(lambda _, x, to: [Atom(1, Flow(to.state(x - 2), 0.0))], [0, 1]), "none of the states"),
    (written(lambda to: Flow(to.point(6.001)), RANGE), "none of the states"),
    (written(lambda to: Flow(1.00001 * to.state(0))), "excess mass.*1.00001,"),
    (written(lambda to: Flow(0.9 * to.state(0), 0.099999)), "missing mass.*0.999999,"),
    (written(lambda to: Flow(1.1 * to.state(0), -0.1)), "negative values"),
    (written(lambda to: Flow(to.density(lambda z: 4 * z - 1, 0, 1)), RANGE), "negative values"),
    (lives(failed(), down=2), "down = 2 must lie"),
    (lives(failed(cost=np.array([1.0, 2.0]))), "a chance for each"),
    (process(lambda c, *_: life(UNIT, age=-c).outcomes(failed())), "age is -0.5"),
    (process(lambda c, *_: life(Uniform(1, c)).outcomes(failed())), "high of a block's Uniform"),
    (process(lambda c, *_: life(Fixed(0 * c)).outcomes(failed())), "never advance"),
    (Restarted(), "restart lands .* probability 0,"),
    (lives(failed(), law=NEGATIVE), "negative density, at the time"),
    (RenewalProcess(lifetime=NEGATIVE), "negative density"),
    (RenewalProcess(lifetime=Mixture([0.5, 0.5], [UNIT, NEGATIVE])), "negative density"),
    (RenewalProcess(lifetime=law(density=lambda t: 0.9999 * jnp.exp(-t))), "mass 0.9999"),
    (RenewalProcess(lifetime=law(survival=lambda t: jnp.exp(-t) * (t < 3))), "mass 0.95"),
    (
        RenewalProcess(lifetime=law(density=lambda t: jnp.exp(-t), cdf=lambda t: t / (1 + t))),
        "cdf of the law Mine is .* off",
    ),
    (inspected(below(6.0), working(), wear=Falls()), "must never fall"),
    (inspected(below(6.0), working(), wear=Heavy()), "the mass 1.0001"),
    (inspected(below(6.0), working(), wear=Ages()), "alike over equal times"),
]


@pytest.mark.parametrize(("model", "cause"), FLAWED, ids=[cause for _, cause in FLAWED])
def test_what_is_no_model_is_refused(model, cause):
    with pytest.raises(renewal.InputError, match=cause):
        renewal.solve(model)


@pytest.mark.parametrize("ends", [(6.0, 0.0), (0.0, np.inf)], ids=str)
def test_an_interval_must_have_two_ends_in_order(ends):
    with pytest.raises(renewal.InputError, match="ends must be finite"):
        lives(failed(), states=[Interval(*ends)])


def test_a_simulation_refuses_it_too():
    with pytest.raises(renewal.InputError, match=r"add up to 1\.001"):
        simulate(FLAWED[0][0], paths=10)


def test_on_a_fixed_grid_a_bad_chance_gives_nan():
    model = process(lambda p, *_: life(UNIT).outcomes(failed(chance=p), ended(chance=1 - p)))
    grid = model.plan()
    mttf = jax.vmap(lambda p: model.replace(level=p).evaluate(grid, ["mttf"])["mttf"])
    np.testing.assert_allclose(jax.jit(mttf)(np.array([0.25, 1.5])), [4, np.nan], rtol=1e-6)


def test_an_error_of_quadrature_is_not_taken_for_missing_mass():
    def peaked(_, x, to):
        return [Density(lambda s: Flow(failure=norm.pdf(s, 10, 1.0)), 30.0)]

    assert renewal.solve(process(peaked), results="mttf")["mttf"].value == pytest.approx(10)


def ladder(_, x, to):
    return life(UNIT).outcomes(ended(then=x - 1, chance=x > 0), failed(chance=x == 0))


@pytest.mark.parametrize(
    ("keys", "mttf"),
    [
        ({}, 3),
        ({"start": 0}, 1),
        ({"start": 1}, 2),
        ({"start_part": 1}, 2),
        ({"start": [0, 2]}, [1, 3]),
    ],
    ids=str,
)
def test_start_and_then_name_a_state_of_a_finite_space_by_its_value(keys, mttf):
    model = process(ladder, [2, 1, 0], **keys)
    assert renewal.solve(model, results="mttf")["mttf"].value == pytest.approx(mttf)


@pytest.mark.parametrize("keys", [{"start": 3}, {"start": 2, "start_part": 1}], ids=str)
def test_a_start_that_is_no_state_is_refused(keys):
    with pytest.raises(renewal.InputError, match="must be one of the states"):
        process(ladder, [0, 1, 2], **keys)


def test_then_as_a_function_chooses_among_points_in_the_simulation_too():
    def sorted_out(level, x, to):
        return life(UNIT).outcomes(ended(then=lambda s: jnp.where(s < level, 7, 3), cost=x))

    values, _ = assert_simulated(process(sorted_out, [3, 7]), ["cost_rate"])
    assert values["cost_rate"] == pytest.approx(7 - 4 * np.exp(-0.5))


def test_a_literal_level_before_a_key():
    def banded(first):
        def transitions(level, x, to):
            found = inspection(GammaWear(shape=1.2, rate=1.5), x, after=2.0, failure_level=10)
            cheap = below(level, then=0.0, cost=3)
            return found.outcomes(below(first(level)), cheap, working(cost=9), failed())

        return renewal.solve(process(transitions, RANGE, level=7.0), tol=1e-4, results="cost_rate")

    literal, traced = (banded(first)["cost_rate"] for first in (lambda _: 6.0, lambda c: c - 1))
    assert literal.value == pytest.approx(traced.value, rel=1e-12)


def test_a_discount_rate_that_is_declared_discounts():
    class Priced(renewal.Process):
        price: float = number()
        discount_rate: float = number(above=0)

        def transitions(self, x, to):
            return life(UNIT).outcomes(failed(cost=self.price))

    solution = renewal.solve(Priced(5.0, discount_rate=0.1), results="present_cost")
    assert solution["present_cost"].value == pytest.approx(50)


def test_a_time_that_is_declared_does_not_take_the_place_of_another_key():
    class Timed(renewal.Process):
        age: float = number()
        time: float = number(default=10.0)

        def transitions(self, x, to):
            return life(Weibull(2, scale=1), until=self.age).outcomes(failed(), working())

    assert (Timed(0.5).age, Timed(0.5).time) == (0.5, 10)
