"""A solve sees each change of what a user's code reads, and traces again only then."""

import functools
import os
import types
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import renewal
from renewal._programs import users_code
from renewal.laws import Exponential, Law
from renewal.models import RenewalProcess
from renewal.parameters import number

SCRIPT = """
PRICE, TABLE, ARRAY = 2.0, {"pump": [2.0]}, np.array([2.0])
FRAME = pd.DataFrame({"price": [2.0]})
config = types.ModuleType("config")
config.price = 2.0
settings = types.SimpleNamespace(price=2.0)
class Prices:
    pump = 2.0
    def __init__(self):
        self.valve = 1.0
    @property
    def both(self):
        return self.pump * self.valve
prices = Prices()
def helper(scale=1.0):
    return scale * PRICE
jitted, bound = jax.jit(helper), functools.partial(helper, 1.0)
def closure(value):
    def change(new):
        nonlocal value
        value = new
    return (lambda: value), change
enclosed, change = closure(2.0)
calls = []
class Mine(renewal.Model):
    age: float = number(default=1.0)
    def evaluate(self, grid):
        calls.append(grid)
        return {"cost": self.age * (READ)}
"""
CHANGES = {
    "a global": ("PRICE", "PRICE = 3.0"),
    "a nested table": ("TABLE['pump'][0]", "TABLE['pump'][0] = 3.0"),
    "an array": ("ARRAY[0]", "ARRAY[0] = 3.0"),
    "a data frame": ("FRAME.price[0]", "FRAME.loc[0, 'price'] = 3.0"),
    "a module": ("getattr(config, 'price')", "config.price = 3.0"),
    "a namespace": ("settings.price", "settings.price = 3.0"),
    "a class": ("prices.both", "Prices.pump = 3.0"),
    "an instance": ("prices.both", "prices.valve = 1.5"),
    "a function": ("helper()", "helper = lambda: 3.0"),
    "a default": ("helper()", "helper.__defaults__ = (1.5,)"),
    "a jitted function's global": ("jitted()", "PRICE = 3.0"),
    "a partial function's global": ("bound()", "PRICE = 3.0"),
    "a closure": ("enclosed()", "change(3.0)"),
    "a method": ("2", "Mine.evaluate = lambda self, grid: {'cost': 3 * self.age}"),
    "the environment": ("float(os.environ['PRICE'])", "os.environ['PRICE'] = '3'"),
}


def script(read):
    space = {"__name__": "script", "np": np, "pd": pd, "jax": jax, "os": os, "types": types}
    space |= {"functools": functools, "renewal": renewal, "number": number, "scipy": scipy}
    exec(SCRIPT.replace("READ", read), space)
    return space


def cost(model):
    return renewal.solve(model)["cost"].value


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_between_two_solves_is_seen(name, monkeypatch):
    monkeypatch.setenv("PRICE", "2")
    (read, change) = CHANGES[name]
    model = (space := script(read))["Mine"]()
    assert [cost(model), cost(model), len(space["calls"])] == [2, 2, 3]
    exec(change, space)
    assert cost(model) == 3


def test_a_change_is_seen_by_machine_code_gradients_and_a_newly_jitted_solve():
    model = (space := script("PRICE"))["Mine"]()
    grid = renewal.solve(model).grid
    for space["PRICE"] in (2.0, 3.0):
        traced = jax.jit(lambda model: renewal.solve(model, grid=grid)["cost"].value)(model)
        found = [traced, *(cost(model) for _ in range(3)), jax.grad(cost)(model).age]
        assert found == [space["PRICE"]] * 5


def test_what_the_code_does_not_read_and_equal_values_cause_no_trace():
    space = script("helper() * LAW.mean()")
    space["LAW"] = scipy.stats.expon()
    model = space["Mine"]()
    for space["age"] in (1.0, 2.0):
        exec("PRICE = float('2'); np.random.rand()", space)
        assert [cost(model), len(space["calls"])] == [2, 3]


def test_a_global_that_is_defined_after_a_first_failure_is_watched_too():
    model = (space := script("LATE * prices.valve"))["Mine"]()
    with pytest.raises(NameError):
        cost(model)
    for space["LATE"] in (2.0, 3.0):
        assert cost(model) == space["LATE"]


def test_a_mock_that_makes_up_any_attribute_is_no_trap():
    model = (space := script("helper()"))["Mine"]()
    for price in (2.0, 3.0):
        space["helper"] = Mock(return_value=price)
        assert cost(model) == price


def test_a_law_inside_one_of_our_models_is_followed_and_so_is_a_patch_of_ours(monkeypatch):
    speed = [1.0]

    class Steady(Law):
        mean_life: float = number(above=0)

        def survival(self, time):
            return jnp.exp(-speed[0] * time / self.mean_life)

    def rate(law):
        return renewal.solve(RenewalProcess(lifetime=law))["renewal_rate"].value

    assert rate(Steady(1.0)) == pytest.approx(1)
    speed[0] = 2.0
    assert rate(Steady(1.0)) == pytest.approx(2)
    assert users_code(Exponential(rate=1)) is None
    monkeypatch.setattr(Exponential, "mean", lambda self: 1.0)
    assert users_code(Exponential(rate=1)) is not None
