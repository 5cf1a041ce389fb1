"""A model that supplies only a kernel, or only an operator, is asked every question."""

import jax.numpy as jnp
import numpy as np
import pytest

from renewal import Grid, InputError, Model, Quantity, discounting
from renewal.kernels import Atom, Flow, Kernel, plan_time
from renewal.operators import DECAY_RATE, Operator
from renewal.parameters import number
from tests.agreement import on_one_level


class Tosses(Kernel):
    chance: float

    @property
    def size(self):
        return 1

    def terms(self, node):
        return [Atom(2.0, Flow((1 - self.chance)[None], self.chance, {"cost": 3.0}))]

    def restart(self):
        return jnp.ones(1)


class Tossed(Model):
    """Every 2 units of time it pays 3, and may fail."""

    chance: float = number(default=0.25)
    time: float | None = number(default=None)
    discount_rate: float | None = number(default=None)

    def plan(self):
        return plan_time(self.time, resolution=None, atoms=[2.0])

    def kernel(self, grid):
        return Tosses(jnp.asarray(self.chance))

    def quantities(self):
        cost = Quantity("cost", "", timed=True, question="at_time")
        return [
            cost,
            Quantity("cost_rate", "", question="rate", equation="cost"),
            Quantity("mttf", "", question="mttf"),
            Quantity("spent", "", question="to_failure", equation="cost"),
            Quantity("decay", "", question="decay", equation=DECAY_RATE),
            *discounting.QUANTITIES,
            cost.deviation(),
        ]


def test_a_kernel_answers_each_question():
    kept = np.exp(-0.2)
    exact = {
        "cost": 9,
        "cost_rate": 1.5,
        "mttf": 8,
        "spent": 12,
        "decay": -np.log(0.75) / 2,
        "discounted_cost": 3 * (kept + kept**2 + kept**3),
        "present_cost": 3 * kept / (1 - kept),
        "equivalent_cost_rate": 0.3 * kept / (1 - kept),
    }
    found = on_one_level(Tossed(time=7.0, discount_rate=0.1))
    assert list(found) == list(exact)
    assert found == pytest.approx(exact, rel=1e-12)


def test_results_that_lack_their_key_are_left_out():
    found = on_one_level(Tossed())
    assert list(found) == ["cost_rate", "mttf", "spent", "decay"]


def test_a_subclass_may_declare_a_result_that_its_evaluate_adds():
    class Selling(Tossed):
        def quantities(self):
            return [*super().quantities(), Quantity("profit", "")]

        def evaluate(self, grid):
            found = super().evaluate(grid)
            return found | {"profit": 2 - found["cost_rate"]}

    assert on_one_level(Selling(), ["profit"])["profit"] == pytest.approx(0.5)


def test_a_kernel_of_means_gives_no_deviation():
    with pytest.raises(InputError, match="only mean amounts"):
        on_one_level(Tossed(time=7.0, discount_rate=0.1), ["cost_deviation"])


def test_an_operator_needs_no_kernel_and_solves_once_for_all_that_is_asked():
    calls = []

    class Formula(Operator):
        def rates(self, names, rate=None):
            calls.append(names)
            return {"cost": 2 * rate}

    class Own(Tossed):
        def operator(self, grid):
            return Formula(self, grid)

    found = Own(discount_rate=0.1).evaluate(Grid(), ["present_cost", "equivalent_cost_rate"])
    assert found == pytest.approx({"present_cost": 2, "equivalent_cost_rate": 0.2})
    assert calls == [["cost"]]


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ([Quantity("cost_rate", "")], "must define evaluate, or quantities"),
        ([Quantity("cost_rate", "", question="rate")], "must define evaluate, kernel or operator"),
        ([Quantity("cost_rate", "", question="rat")], "question of cost_rate"),
    ],
)
def test_a_model_that_lacks_a_part_is_told_which(declared, message):
    class Lacking(Model):
        def quantities(self):
            return declared

    with pytest.raises(InputError, match=message):
        Lacking().evaluate(Grid())
