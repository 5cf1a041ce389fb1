"""Derivatives through kept programs under each transformation, and their error estimates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import renewal
from renewal.laws import Gamma
from renewal.models import AgeReplacement, RenewalProcess
from tests.toy_model import TRACED, Decay

TIMES = np.array([1.0, 2.0, 4.0])


def results(point):
    solution = renewal.solve(Decay(rate=point[0], weights=point[1:], time=TIMES))
    return jnp.append(solution["reliability"].value, solution["cost"].value)


def exact(point):
    return jnp.append(jnp.exp(-point[0] * TIMES), point[0] * jnp.sum(point[1:] ** 2))


def pulled_twice(function):
    def apply(point):
        pull = jax.vjp(function, point)[1]
        return jax.linear_transpose(pull, np.ones(4))((point,))[0]

    return apply


TRANSFORMATIONS = {
    "forward": jax.jacfwd,
    "reverse": jax.jacrev,
    "one result": lambda f: jax.grad(lambda point: f(point)[-1] ** 2),
    "hessian": jax.hessian,
    "reverse twice": lambda f: jax.jacrev(jax.jacrev(f)),
    "third": lambda f: jax.jacfwd(jax.hessian(f)),
    "linear map under jit": lambda f: lambda point: jax.jit(jax.linearize(f, point)[1])(point),
    "two batches": lambda f: (
        lambda point: jax.vmap(jax.vmap(jax.linearize(f, point)[1]), 2)(
            np.arange(24.0).reshape(2, 3, 4)
        )
    ),
    "transposed twice": pulled_twice,
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_every_transformation_gives_the_exact_derivatives(name):
    transform, point = TRANSFORMATIONS[name], np.array([0.5, 1.0, 3.0])
    np.testing.assert_allclose(transform(results)(point), transform(exact)(point), rtol=1e-12)


def test_a_gradient_at_new_values_traces_nothing():
    slope = jax.grad(lambda model: renewal.solve(model)["mttf"].value)
    assert slope(Decay(rate=0.5)).rate == pytest.approx(-4)
    before = len(TRACED)
    assert slope(Decay(rate=0.25)).rate == pytest.approx(-16)
    assert len(TRACED) == before


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(("shape", "time"), [(0.5, 3.0), (2.5, 7.0), (9.0, 30.0)])
def test_the_error_of_a_gradient_covers_and_is_small(shape, time):
    model = RenewalProcess(lifetime=Gamma(shape, rate=1), time=time)
    found = renewal.gradient(renewal.solve(model), ["time", "lifetime.rate"])
    density = stats.gamma(shape * np.arange(1, 500)).pdf(time).sum()
    for key, slope in (("time", density), ("lifetime.rate", time * density)):
        value, error = found[key]["renewal_function"]
        assert abs(value - slope) <= error < 1e-4
    by_jax = jax.grad(lambda model: renewal.solve(model)["renewal_function"].value)(model)
    assert by_jax.time == pytest.approx(found["time"]["renewal_function"].value, rel=1e-11)


def test_a_slope_that_no_level_settles_has_a_large_error():
    found = renewal.gradient(renewal.solve(Decay(time=TIMES)), ["noise", "weights"])
    assert found["noise"]["cost"].error > 2
    assert found["weights"]["reliability"].error.shape == (3, 2)
    with pytest.raises(renewal.InputError, match="units: a whole number"):
        renewal.gradient(renewal.solve(Decay()), "units")


def preventive_slopes(age, time, runs):
    """With exponential lives the count is Σ exp(−ka) (1 + t − ka), over runs of k ages."""
    k = np.arange(1, runs + 1)
    return {"age": np.exp(-k * age) @ (-k * (2 + time - k * age)), "time": np.exp(-k * age).sum()}


@pytest.mark.usefixtures("interpreted")
def test_a_list_of_times_has_derivatives_between_jumps():
    model = AgeReplacement(lifetime=Gamma(1, rate=1), age=1, time=[1.2, 1.5, 2.3])
    expected = [preventive_slopes(1, time, int(time))["age"] for time in model.time]

    def count(age):
        name = "preventive_replacements"
        return renewal.solve(model.replace(age=age), results=[name])[name].value

    assert jax.jacfwd(count)(1.0) == pytest.approx(expected, rel=1e-8)
    assert jax.grad(lambda age: count(age).sum())(1.0) == pytest.approx(sum(expected), rel=1e-8)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("time", [3 - 4e-16, 3, 3 + 4e-16, 2.5, 2.9999])
def test_on_a_jump_the_error_reaches_the_slopes_on_both_sides(time):
    model = AgeReplacement(lifetime=Gamma(1, rate=1), age=1, time=time)
    solution = renewal.solve(model, results=["preventive_replacements"])
    found = renewal.gradient(solution, ["age", "time", "lifetime.rate"])
    sides = {int(time - 1e-9), int(time + 1e-9)}
    for key in ("age", "time"):
        value, error = found[key]["preventive_replacements"]
        gaps = [abs(value - preventive_slopes(1, time, runs)[key]) for runs in sides]
        assert max(gaps) <= error <= 3 * max(gaps) + 1e-6
    # The jump's size moves with this key, but not its time.
    assert found["lifetime.rate"]["preventive_replacements"].error < 1e-6
