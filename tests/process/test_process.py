"""Kernels as researchers write them, and the check that finds their faults."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import renewal
from renewal.kernels import Atom, Density, Flow, Interval
from renewal.laws import Exponential, Law, Lognormal, Weibull, select
from renewal.parameters import number
from tests.agreement import assert_simulated


class Shrinking(renewal.Process):
    """At the jumps of a Poisson process the state is multiplied by a Beta(power, 1) variable."""

    power: float = number(above=0)

    def states(self):
        return [Interval(0.0, 1.0, panels=1)]

    def transitions(self, x, to):
        def share(u):
            return self.power * u ** (self.power - 1)

        def flow(s):
            landing = to.density(share, 0.0, 1.0, at=lambda u: u * x, singular=True)
            return Flow(jnp.exp(-s) * landing, source={"mean": jnp.exp(-s) * x})

        return [Density(flow, 36.0, knots=[1.0, 3.0])]


class Alternating(renewal.Process):
    """Up, with a density that is infinite at 0, and then down."""

    def states(self):
        return [0, 1]

    def transitions(self, x, to):
        law = select([Weibull(shape=0.7, scale=10), Lognormal(mu=0, sigma=1)], x.astype(int))
        return law.terms(lambda _: Flow(to.state(1 - x)), lambda _: Flow(source={"up": 1 - x}))


class TwoStates(renewal.Process):
    def states(self):
        return [0, 1]

    def transitions(self, x, to):
        rate = jnp.where(x == 0, 1.0, 3.0)

        def flow(s):
            stays = jnp.exp(-rate * s)
            return Flow(rate * stays * to.state(1 - x), source={"up": stays * (x == 0)})

        return [Density(flow, 36 / rate, knots=np.array([1.0, 3.0]) / rate)]


class Defective(renewal.Process):
    def transitions(self, x, to):
        return [Density(lambda s: Flow(0.5 * jnp.exp(-s) * to.state(0), reward={"n": 0.0}), 36.0)]

    def source(self, x, t):
        return {"growth": t}


class Thinned(renewal.Process):
    """Each life is followed by another with the probability `onward`, and else by failure."""

    life: Law
    onward: float = number(at_least=0, at_most=1)

    def transitions(self, x, to):
        return self.life.terms(lambda s: Flow(self.onward * to.state(0), 1 - self.onward))


@pytest.mark.parametrize("onward", [1 - 1e-9, 0.7, 0.5, 0.3, 0.1, 0.01, 1e-6, 0.0])
def test_the_error_of_a_decay_rate_covers_the_tail_that_is_cut_off(onward):
    model = Thinned(Exponential(rate=2.0), onward)
    value, error = renewal.solve(model, grid=model.plan())["asymptotic_failure_rate"]
    assert abs(value - 2 * (1 - onward)) <= error
    assert (error < 1e-6) == (onward >= 0.5)


def test_a_decay_rate_that_rests_on_a_cut_tail_is_left_out():
    solution = renewal.solve(Thinned(Exponential(rate=2.0), 0.01))
    assert list(solution) == ["mttf"]
    assert "tail of one transition" in solution.notes[0]


def test_joint_density_singular_in_state():
    model = Shrinking(0.4, start=0.8, time=np.array([0.0, 1.0, 3.0]))
    value, error = renewal.solve(model, results=["mean"])["mean"]
    exact = 0.8 * np.exp(-model.time / 1.4)
    assert np.all(abs(value - exact) <= error)
    assert np.all(error < 1e-6)


def test_finite_states_from_any_start_and_time():
    solution = renewal.solve(TwoStates(time=0.7))
    assert solution["long_run_up"].value == pytest.approx(0.75, abs=1e-9)
    value, error = solution.at(start_part=1, time=0.4)["up"]
    assert abs(value - linalg.expm(0.4 * np.array([[-1, 1], [3, -3.0]]))[1, 0]) <= error < 1e-6


def test_defective_kernel_with_an_endless_source():
    solution = renewal.solve(Defective(time=5.0))
    value, error = solution["growth"]
    assert abs(value - (10 + 2 * np.expm1(-2.5))) <= error
    assert "n_rate" not in solution
    assert "mass 0.5" in solution.notes[0]


def test_start_outside_the_states():
    with pytest.raises(renewal.InputError, match=r"start = 2\.0 must lie in part 0"):
        Shrinking(0.4, start=2.0)
    with pytest.raises(renewal.InputError, match=r"start_part = 2\.0 must be below 2"):
        TwoStates(start_part=2)


class Faulty(renewal.Process):
    fault: str = eqx.field(static=True)
    level: float = number(at_least=0)

    def states(self):
        return [Interval(0.0, 1.0, panels=1)]

    def transitions(self, x, to):
        density, high, reward = {
            "none": (lambda y: 2 * y, 1.0, x),
            "missing mass": (lambda y: jnp.ones_like(y) / 1.2, 1.2, x),
            "excess mass": (lambda y: 2.02 * y, 1.0, x),
            "negative values": (lambda y: 4 * y - 1, 1.0, x),
            "gradient in level": (lambda y: 2 * y, 1.0, jnp.sqrt(self.level)),
            "slow convergence": (lambda y: 2 * y, 1.0, x),
            "not finite": (lambda y: 2 * y, 1.0, jnp.log(x)),
        }[self.fault]
        landing = to.density(density, 0.0, high)
        if self.fault == "slow convergence":
            # The solution has a kink wherever some number of steps reaches the end.
            landing = (landing + to.point(jnp.minimum(x + 0.37, 1.0))) / 2
        return [Atom(1.0, Flow(landing, reward={"gain": reward}))]


@pytest.mark.parametrize(
    "fault",
    [
        "missing mass",
        "excess mass",
        "negative values",
        "gradient in level",
        "slow convergence",
        "not finite",
    ],
)
def test_the_check_names_each_fault(fault):
    (found,) = renewal.check_kernel(Faulty(fault, 0.0))
    assert fault in found


def test_the_check_passes_a_sound_kernel():
    assert renewal.check_kernel(Faulty("none", 0.0)) == []


def test_a_process_is_a_pytree_that_batches():
    grid = renewal.solve(TwoStates()).grid
    starts = jax.vmap(lambda part: TwoStates(start_part=part))(np.arange(3.0))
    found = jax.vmap(lambda model: renewal.solve(model, grid=grid))(starts)["long_run_up"].value
    np.testing.assert_allclose(found, [0.75, 0.75, np.nan], atol=1e-9)


def counting(move):
    return Flow(move, reward={"n": 1.0})


def process(transitions, states=(0,)):
    methods = {"transitions": lambda self, x, to: transitions(x, to), "states": lambda self: states}
    return type("Slip", (renewal.Process,), methods)()


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        (lambda x, to: None, "not None"),
        (lambda x, to: Atom(1.0, counting(to.state(0))), "in brackets"),
        (lambda x, to: [[Atom(1.0, counting(to.state(0)))]], "not list"),
        (lambda x, to: [Atom(1.0, to.state(0))], "needs a Flow"),
        (lambda x, to: [Density(lambda r: to.state(0), 1.0)], "needs a Flow"),
        (lambda x, to: [Density(counting(to.state(0)), 1.0)], "function of time"),
        (lambda x, to: [Atom(1.0, counting(1.0))], "multiple of a landing"),
        (lambda x, to: [Atom(1.0, Flow(to.state(0), reward=1.0))], "name its amounts"),
        (lambda x, to: [Atom(1.0, Flow(to.state(0)))], "no result"),
        (lambda x, to: [Atom(-1.0, counting(to.state(0)))], "below 0"),
    ],
)
def test_slips_of_form_are_named(transitions, message):
    with pytest.raises(renewal.InputError, match=message):
        renewal.solve(process(transitions))


@pytest.mark.parametrize("states", [Interval(0.0, 1.0), [], ["up", "down"], [(0.0, 1.0)]])
def test_states_must_be_a_list_of_parts(states):
    with pytest.raises(renewal.InputError, match="states"):
        process(None, states)


def test_a_negative_time_gives_no_number_on_a_fixed_grid():
    model = process(lambda x, to: [Atom(x - 1, counting(to.state(0)))]).replace(time=2.0)
    values = jax.jit(lambda model: model.evaluate(renewal.Grid(level=0, ticks=4)))(model)
    assert np.isnan([values["n"], values["n_rate"]]).all()


def test_undeclared_parameters_are_named():
    class Undeclared(TwoStates):
        rate: float = 1.0

    class Worded(TwoStates):
        policy: str = "repair"

    with pytest.raises(renewal.InputError, match=r"rate has no range.*number"):
        Undeclared().range("rate")
    with pytest.raises(renewal.InputError, match=r"policy is a word.*choice"):
        Worded()


@pytest.mark.parametrize("times", [[0.5, 5, 20, 100], [100, 1e-4, 0.5, 0.01, 0]], ids=str)
def test_a_list_of_times_is_as_accurate_as_its_entries_alone(times):
    together = renewal.solve(Alternating(time=times), results="up")["up"]
    assert together.value[times.index(0.5)] == pytest.approx(0.89799338, abs=1e-8)
    for time, value, error in zip(times, *together, strict=True):
        alone = renewal.solve(Alternating(time=time), results="up")["up"]
        assert abs(value - alone.value) <= error + alone.error


def test_hand_written_densities_and_sources_are_simulated():
    assert_simulated(TwoStates(time=[0.3, 2.0]), level=2)
    assert_simulated(Shrinking(0.4, start=0.8, time=2.0), ["mean"], level=2)
