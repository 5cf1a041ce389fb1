"""Rules with jumps, kinks and narrow features, against SciPy's quadrature and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import renewal
from renewal.blocks import alarm, below, failed, inspection, life, working
from renewal.kernels import Atom, Density, Flow, Interval
from renewal.kernels._breaks import find_breaks
from renewal.kernels._switches import Switches
from renewal.laws import Exponential, Law, Weibull
from renewal.models import AgeReplacement, GammaWear, InverseGaussianWear, RenewalProcess
from renewal.models.age_replacement import Costs
from renewal.parameters import number
from tests.agreement import assert_simulated
from tests.process.ruled import process

pytestmark = pytest.mark.usefixtures("interpreted")


def assert_solved(model, name, exact, within=1e-10):
    solution = renewal.solve(model, results=name)
    value, error = solution[name]
    assert np.all(abs(value - exact) <= error + within * abs(exact))
    assert np.all(error <= 1e-6 * abs(value))
    return solution


@pytest.mark.parametrize(
    ("function", "places"),
    [
        (lambda s, c: jnp.where(s < c, 5.0, 1.0), [1]),
        (lambda s, c: jnp.maximum(0, 1 - s / c), [1]),
        (lambda s, c: jax.nn.relu(s - c), [1]),
        (lambda s, c: jnp.clip(s, c, 2 * c), [1, 2]),
        (lambda s, c: jnp.floor(s / c), [1, 2, 3]),
        (lambda s, c: s % c, [1, 2, 3]),
        (lambda s, c: jnp.round(s / (2 * c)), [1, 3]),
        (lambda s, c: jnp.array([4.0, 2.0, 7.0, 1.0])[(s / c).astype(int)], [1, 2, 3]),
        (lambda s, c: jnp.interp(s, c * np.array([1, 2, 2.5]), np.array([3, 1, 2.0])), [1, 2, 2.5]),
        (lambda s, c: jnp.min(jnp.array([s, c])), [1]),
        (lambda s, c: jax.lax.cond(s < 2 * c, lambda: abs(s - c), lambda: 0.0), [1, 2]),
        (lambda s, c: 1.0 * (abs(s / c - 1) < 1e-6), [1 - 1e-6, 1, 1 + 1e-6]),
        (lambda s, c: 1.0 * (jnp.sin(jnp.pi * s / c) > 0), [1, 2, 3]),
    ],
)
def test_every_way_to_write_a_break_is_found_and_moves_with_its_key(function, places):
    @jax.jit
    def cuts(c):
        return find_breaks(Switches(lambda s: function(s, c)), jnp.linspace(0.1, 3, 4), 8, 0).cuts

    found, slopes = map(np.asarray, jax.jvp(cuts, (0.77,), (1.0,)))
    used = found > 0
    assert np.unique(np.round(found[used] / 0.77, 11)) == pytest.approx(places, rel=1e-11)
    assert slopes[used] == pytest.approx(found[used] / 0.77, rel=1e-11)


def test_a_straight_line_is_not_searched():
    assert not Switches(lambda s: (3 * s - 1) / 2 + jnp.exp(1.0)).bends
    assert Switches(lambda s: s * s).bends


@pytest.mark.parametrize(
    ("cost", "exact"),
    [
        (lambda s: jnp.where(s < 0.05, 101.0, 1.0), 1 - 100 * np.expm1(-0.05)),
        (lambda s: 1 + 100 * jnp.maximum(0, 1 - s / 0.05), 101 + 2000 * np.expm1(-0.05)),
        (lambda s: 1 + 100 * jnp.exp(-s / 0.002), 1 + 100 / 501),
        (lambda s: 1 + 1e6 * norm.pdf(s, 1.3, 1e-5) / 1e4, 1 + 100 * np.exp(-1.3 + 5e-11)),
        (lambda s: jnp.ceil(s / 0.25), -1 / np.expm1(-0.25)),
    ],
    ids=["jump", "kink", "narrow start", "narrow peak", "steps"],
)
def test_the_cost_of_a_life(cost, exact):
    model = process(lambda *_: life(Exponential(rate=1.0)).outcomes(failed(cost=cost)))
    assert_solved(model, "cost_rate", exact)


def warranty(level, x, to):
    cost = lambda s: jnp.where(s < level, 101.0, 1.0)  # noqa: E731
    return life(Exponential(rate=1.0)).outcomes(failed(cost=cost))


def test_a_warranty_up_to_a_time_and_its_slope_where_it_ends_on_a_step():
    """Failures come at the rate 1. One at the time u is dear if another came within the level."""
    model = process(warranty, level=1.0, time=6.0)
    exact = 6 + 100 * (1 - 5 * np.expm1(-1.0))
    solution = assert_solved(model, "cost", exact)
    slope = renewal.gradient(solution, "level")["level"]["cost"]
    assert abs(slope.value - 600 * np.exp(-1.0)) <= slope.error < 1e-2


def test_a_fixed_grid_follows_a_jump_that_was_out_of_range_and_has_its_curvature():
    def limited(level, x, to):
        cost = lambda s: 1 + 100.0 * (s > level)  # noqa: E731
        return life(Exponential(rate=1.0), until=1.0).outcomes(failed(cost=cost), working(cost=1))

    model = process(limited, level=2.0)
    grid = model.plan().refined(-1)

    def rate(level):
        return model.replace(level=level).evaluate(grid, ["cost_rate"])["cost_rate"]

    value, curvature = jax.jit(lambda c: (rate(c), jax.jacfwd(jax.jacfwd(rate))(c)))(0.99)
    assert value == pytest.approx((1 + 100 * (np.exp(-0.99) - np.exp(-1))) / -np.expm1(-1))
    assert curvature == pytest.approx(100 * np.exp(-0.99) / -np.expm1(-1))


def test_a_grid_without_room_for_the_steps_gives_nan():
    def stepped(level, x, to):
        cost = lambda s: jnp.ceil(s / level)  # noqa: E731
        return life(Exponential(rate=1.0), until=1.0).outcomes(failed(cost=cost), working())

    model = process(stepped, level=0.6)
    assert np.isnan(renewal.solve(model.replace(level=0.1), grid=model.plan())["cost_rate"].value)


@pytest.mark.parametrize(
    ("cost", "message"),
    [(lambda s: jnp.floor(1e4 * s), "more than 1024 jumps"), (lambda s: jnp.sin(1e5 * s), "rough")],
)
def test_what_cannot_be_followed_is_refused(cost, message):
    with pytest.raises(renewal.InputError, match=message):
        process(lambda *_: life(Exponential(rate=1.0)).outcomes(failed(cost=cost))).plan()


def test_a_price_that_steps_with_the_wear_found_and_the_slope_in_its_level():
    """Each inspection renews, so all is one integral."""
    gain = stats.gamma(2.4, scale=1 / 1.5)

    def priced(level, x, to):
        found = inspection(GammaWear(shape=1.2, rate=1.5), x, after=2.0, failure_level=10)
        return found.outcomes(working(cost=lambda y: jnp.where(y < level, 20.0, 50.0)), failed())

    exact = (20 * gain.cdf(3) + 50 * (gain.cdf(10) - gain.cdf(3))) / 2
    solution = assert_solved(process(priced, level=3.0), "cost_rate", exact)
    slope = renewal.gradient(solution, "level")["level"]["cost_rate"]
    assert abs(slope.value + 15 * gain.pdf(3)) <= slope.error < 1e-4


def switched(level, x, to):
    found = inspection(InverseGaussianWear(mean=1, shape=2), x, after=2.0, failure_level=10)
    repaired = working(
        then=lambda y: jnp.where(y < level, 0.4 * y, 0.0),
        cost=lambda y: jnp.where(y < level, 11.0, 20.0),
    )
    return found.outcomes(below(6.0), repaired, failed(cost=100), cost=1)


def test_a_landing_that_jumps_equals_the_same_rule_in_two_bands():
    def banded(level, x, to):
        found = inspection(InverseGaussianWear(mean=1, shape=2), x, after=2.0, failure_level=10)
        repaired = below(level, then=lambda y: 0.4 * y, cost=11)
        return found.outcomes(below(6.0), repaired, working(cost=20), failed(cost=100), cost=1)

    one, other = (
        renewal.solve(process(rule, [Interval(0.0, 6.0)], level=7.3), results="cost_rate")
        for rule in (switched, banded)
    )
    slopes = [renewal.gradient(each, "level")["level"] for each in (one, other)]
    for first, second in ((one, other), slopes):
        (a, error), (b, other_error) = first["cost_rate"], second["cost_rate"]
        assert abs(a - b) <= error + other_error < 1e-4


def test_a_price_that_steps_inside_the_states():
    """Wear is left alone below 6, so the visits below a level are a sum of gamma laws."""

    def priced(level, x, to):
        found = inspection(GammaWear(shape=0.3, rate=0.5), x, after=2.0, failure_level=10)
        return found.outcomes(below(6.0, cost=lambda y: 7.0 * (y < level)), working(), failed())

    def visits(level):
        return special.gammainc(0.6 * np.arange(1, 200), 0.5 * level).sum()

    model = process(priced, [Interval(0.0, 6.0)], level=2.5)
    assert_solved(model, "cost_rate", 7 * visits(2.5) / (2 * (1 + visits(6))))


@pytest.mark.parametrize("level", [0.0, 2.0, 2.7])
def test_a_rule_that_jumps_with_the_state_and_the_slope_in_its_place(level):
    def priced(level, x, to):
        found = inspection(GammaWear(shape=1.2, rate=1.5), x, after=2.0, failure_level=10)
        return found.outcomes(below(6.0), working(), failed(), cost=jnp.where(x > level, 9.0, 1.0))

    shapes = 2.4 * np.arange(1, 200)
    below_level, below_top = (special.gammainc(shapes, 1.5 * y).sum() for y in (level, 6))
    exact = (1 + below_level + 9 * (below_top - below_level)) / (2 * (1 + below_top))
    solution = assert_solved(process(priced, [Interval(0.0, 6.0)], level=level), "cost_rate", exact)
    if level:
        slope = renewal.gradient(solution, "level")["level"]["cost_rate"]
        density = stats.gamma.pdf(level, shapes, scale=1 / 1.5).sum()
        assert abs(slope.value + 4 * density / (1 + below_top)) <= slope.error < 1e-3


def test_a_life_that_lands_across_a_jump_in_the_state():
    """The state is the last life, and one after a short life is dear."""

    def priced(level, x, to):
        cost = jnp.where(x < level, 30.0, 1.0)
        remembered = failed(then=lambda s: s, cost=cost)
        return life(Exponential(rate=1.0), until=2.0).outcomes(remembered, working(then=2.0))

    exact = 1 - 29 * np.expm1(-0.3)
    assert_solved(process(priced, [Interval(0.0, 2.0)], level=0.3), "cost_rate", exact)


@pytest.mark.parametrize(("limit", "period"), [(7.3, 2.0), (7.99, 1.0)])
def test_an_age_limit_that_is_met_at_inspections_makes_a_jump_for_each_of_them(limit, period):
    def limited(level, x, to):
        kept = working(
            then=lambda age: jnp.where(age < level, age, 0.0),
            cost=lambda age: 10.0 * (age >= level),
        )
        found = inspection(Weibull(2.5, scale=10), x, after=period)
        return found.outcomes(kept, failed(cost=50), cost=1)

    alive = stats.weibull_min.sf(period * np.arange(np.ceil(limit / period) + 1), 2.5, scale=10)
    exact = (alive[:-1].sum() + 50 - 40 * alive[-1]) / (period * alive[:-1].sum())
    assert_solved(process(limited, [Interval(0.0, limit)], level=limit), "cost_rate", exact)


def test_a_wait_that_jumps_with_the_wear():
    def sooner(level, x, to):
        wait = jnp.where(x < level, 2.0, 1.0)
        found = inspection(GammaWear(shape=1.2, rate=1.5), x, after=wait, failure_level=10)
        return found.outcomes(below(6.0), working(cost=20), failed(cost=100), cost=1)

    assert_simulated(process(sooner, [Interval(0.0, 6.0)], level=3.3, time=9.5), ["cost"], level=0)


def test_a_stepped_price_after_an_alarm():
    def watched(level, x, to):
        visit = alarm(GammaWear(shape=1.5, rate=3), x, threshold=4, delay=3, failure_level=10)
        return visit.outcomes(working(cost=lambda y: 1 + 50.0 * (y > level)), failed(cost=51))

    def banded(level, x, to):
        visit = alarm(GammaWear(shape=1.5, rate=3), x, threshold=4, delay=3, failure_level=10)
        return visit.outcomes(below(level, then=0.0, cost=1), working(cost=51), failed(cost=51))

    value, error = renewal.solve(process(banded, level=6.1), results="cost_rate")["cost_rate"]
    assert_solved(process(watched, level=6.1), "cost_rate", value, within=error / value)


def test_hand_written_terms_with_jumps_in_time_and_in_a_density():
    def written(level, x, to):
        def flow(s):
            dear = to.integral(lambda z: jnp.exp(-z) * (z < level / 10), 0.0, 40.0)
            reward = {"cost": jnp.exp(-s) * (100.0 * (s < level) + 50 * dear)}
            return Flow(jnp.exp(-s) * to.state(0), reward=reward)

        return [Density(flow, 40.0)]

    exact = -100 * np.expm1(-0.05) - 50 * np.expm1(-0.005)
    solution = assert_solved(process(written, level=0.05), "cost_rate", exact)
    slope = renewal.gradient(solution, "level")["level"]["cost_rate"]
    assert abs(slope.value - 100 * np.exp(-0.05) - 5 * np.exp(-0.005)) <= slope.error < 1e-3
    assert_simulated(solution.model, paths=4000)


def test_a_hand_written_landing_that_jumps():
    def written(level, x, to):
        landing = to.density(jnp.ones_like, 0.0, 1.0, at=lambda z: jnp.where(z < level, 1.0, 0.0))
        return [Atom(1.0, Flow(landing, reward={"cost": x}))]

    assert_solved(process(written, [Interval(0.0, 1.0)], level=0.004), "cost_rate", 0.004)


def test_a_source_with_a_short_window():
    class Windowed(renewal.Process):
        def transitions(self, x, to):
            return [Density(lambda s: Flow(jnp.exp(-s) * to.state(0)), 40.0)]

        def source(self, x, t):
            return {"young": 1.0 * (t < 0.003)}

    assert_solved(Windowed(time=5.0), "young", 0.003)


class TwoModes(Law):
    unit: float = number(above=0)

    def density(self, time):
        years = time / self.unit
        return (0.9 * jnp.exp(-years) + 0.1 * norm.pdf(years, 13.7, 0.05)) / self.unit


@pytest.mark.parametrize("unit", [1.0, 3.15e7])
def test_a_law_with_a_narrow_mode(unit):
    model = AgeReplacement(lifetime=TwoModes(unit), age=np.inf, costs=Costs(corrective=5))
    assert_solved(model, "cost_rate", 5 / 2.27 / unit)


class Bathtub(Law):
    onset: float = number(above=0)

    def survival(self, time):
        return jnp.exp(-0.1 * time - 2 * jnp.maximum(time - self.onset, 0.0))


def test_a_law_whose_hazard_jumps_and_the_slope_in_its_onset():
    mean = -np.expm1(-0.3) / 0.1 + np.exp(-0.3) / 2.1
    model = AgeReplacement(lifetime=Bathtub(3.0), age=np.inf, costs=Costs(corrective=1))
    solution = assert_solved(model, "cost_rate", 1 / mean)
    slope = renewal.gradient(solution, "lifetime.onset")["lifetime.onset"]["cost_rate"]
    assert abs(slope.value + np.exp(-0.3) * (2 / 2.1) / mean**2) <= slope.error < 1e-6


def test_a_law_without_keys():
    class Fixed(Law):
        def survival(self, time):
            return jnp.exp(-(time**2))

    known = renewal.solve(RenewalProcess(lifetime=Weibull(2, scale=1), time=2))["renewal_function"]
    model = RenewalProcess(lifetime=Fixed(), time=2)
    assert_solved(model, "renewal_function", known.value, within=known.error)
