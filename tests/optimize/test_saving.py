"""What an optimum saves against the model's own keys, checked by quadrature."""

import json

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats

from renewal import InputError, optimize, solve
from renewal.cli import main
from renewal.laws import Weibull
from renewal.models import AgeReplacement, fit
from renewal.models.age_replacement import Costs
from tests.toy_optima import Level, Lot, close

pytestmark = pytest.mark.usefixtures("interpreted")

AGE = [
    "optimize",
    "age-replacement",
    "--over",
    "age",
    "--minimize",
    "cost_rate",
    "--result",
    "cost",
]


def cost_rate(age, shape=2.5, scale=1000):
    life = stats.weibull_min(shape, scale=scale)
    return (1 + 4 * life.cdf(age)) / integrate.quad(life.sf, 0, age, epsabs=0, epsrel=1e-13)[0]


def aged(law, **keys):
    return AgeReplacement(lifetime=law, costs=Costs(corrective=5, preventive=1), **keys)


def test_the_saving_is_the_objective_today_less_that_at_the_optimum():
    assert optimize(Lot(size=1), "size", minimize="cost_rate").saving.value == close(10 - 8)
    assert optimize(Level(level=5), "level", maximize="bowl").saving.value == close(5 - 50)
    # Today's size breaks the requirement, which costs something to meet.
    assert optimize(
        Lot(size=2), "size", minimize="cost_rate", require="stock<=1"
    ).saving.value == close(-2)


def test_the_saving_has_a_derivative():
    def saving(setup):
        return optimize(Lot(size=1, setup=setup), "size", minimize="cost_rate").saving.value

    assert jax.grad(saving)(8.0) == close(1 - 1 / 2)


def test_there_is_none_without_a_policy_on_either_side():
    class Refusing(Lot):
        def plan(self):
            if self.size > 1e6:
                raise InputError("too large")
            return super().plan()

    assert optimize(Refusing(size=1e7), "size", minimize="cost_rate").saving is None
    assert (
        optimize(Level(), "level", minimize="risk", require="bowl<=0", strict=False).savings == {}
    )


def test_the_saving_up_to_a_time_can_be_negative():
    # Until just after the first planned replacement, only failures cost today's policy anything.
    life, times = Weibull(shape=2.5, scale=1000), [500.0, 5000.0]
    model = aged(life, age=900, time=times)
    best = optimize(model, "age", minimize="cost_rate")
    (value, error), until = best.saving, best.savings["saving_to_time"].value
    assert abs(value - (cost_rate(900) - cost_rate(best.at["age"]))) <= error < 1e-8
    assert until == close(solve(model)["cost"].value - best["cost"].value)
    assert until[0] < -0.7 < 0 < until[1]


def test_the_plot_marks_todays_policy():
    ax = optimize(Lot(size=40), "size", minimize="cost_rate").plot(ax=Figure().subplots())
    (today,) = (line for line in ax.lines if line.get_label() == "today, 40")
    assert np.ravel(today.get_data()) == close([40, 80.2])
    assert ax.get_xlim()[1] > 40 and ax.get_ylim()[1] > 80.2


def test_the_interval_carries_every_fitted_parameter():
    fitted = fit(time=1000 * np.random.default_rng(0).weibull(2.5, 2000), law="weibull")
    best = optimize(aged(fitted.lifetime, age=900), "age", minimize="cost_rate")
    found, point = fitted.intervals(best), np.array([fitted["shape"].value, fitted["scale"].value])

    def saving(point):
        return cost_rate(900, *point) - cost_rate(best.at["age"], *point)

    slopes = np.array([saving(point + h) - saving(point - h) for h in np.diag(1e-4 * point)])
    slopes /= 2e-4 * point
    error = np.sqrt(slopes @ fitted.covariance @ slopes)
    assert found["saving"] == pytest.approx((saving(point), error), rel=1e-4)
    assert (found.interval("saving") - saving(point)) / error == pytest.approx(
        [-1.96, 1.96], abs=0.1
    )


def test_the_command_gives_both_savings_with_their_intervals(capsys, tmp_path):
    fitted = fit(time=1000 * np.random.default_rng(0).weibull(2.5, 2000), law="weibull")
    fitted.save(tmp_path / "life.json")
    command = [*AGE, "--set", "age=900", "--set", f"lifetime.fit={tmp_path / 'life.json'}"]
    assert main([*command, "--json"]) == 0
    found, law = json.loads(capsys.readouterr().out), (fitted["shape"].value, fitted["scale"].value)
    expected = cost_rate(900, *law) - cost_rate(found["optimum"]["age"], *law)
    assert found["saving"]["value"] == close(expected)
    for label, name in (("saving", "cost_rate"), ("saving_to_time", "cost")):
        (low, high), value = found[label]["interval"], found[label]["value"]
        assert found[label]["result"] == name
        assert low < value < high
    assert main(command) == 0
    table = capsys.readouterr().out.split("against the study's keys")[1].splitlines()
    assert [line.split()[0] for line in table] == ["saving", "cost_rate", "cost"]
