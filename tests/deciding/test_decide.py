"""Policy iteration, on a finite example and on the inspection model."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import renewal
from renewal._deciding._envelope import pieces_of
from renewal.blocks import ended, life
from renewal.cli import main
from renewal.cli.studies import load_study
from renewal.laws import Fixed
from renewal.parameters import number
from renewal.validation import simulate

pytestmark = pytest.mark.usefixtures("interpreted")

ROWS = np.array(
    [
        [0.9, 0.1, 0, 0, 0],
        [0, 0.8, 0.1, 0.05, 0.05],
        [0, 0, 0.7, 0.1, 0.2],
        [0, 0, 0, 0.5, 0.5],
        [1, 0, 0, 0, 0],
    ]
)


class Machine(renewal.Process):
    """Example 6.1.1 of Tijms, A First Course in Stochastic Models."""

    repair: float = number(default=1.0)

    def states(self):
        return [1, 2, 3, 4, 5]

    def transitions(self, x, to):
        repairs = (x == 5) | ((self.repair > 0) & (x > 1))
        chance = jnp.where(repairs, ROWS[-1], jnp.asarray(ROWS)[to.origin])
        cost = repairs * jnp.array([0, 7, 7, 5, 10])[to.origin]
        return life(Fixed(1.0 + (x == 5))).outcomes(
            ended(part=np.arange(5), chance=chance, cost=cost)
        )

    def alternatives(self):
        return {"run": self.replace(repair=0), "repair": self.replace(repair=1)}


def test_the_example_of_tijms():
    best = renewal.decide(Machine())
    assert [row["from"] for row in best.rule if row["action"] == "repair"] == [4]
    assert best["cost_rate"].value == pytest.approx(95 / 219, rel=1e-12)
    assert best["gap"].value == pytest.approx(7 / 11 - 95 / 219, rel=1e-12)
    assert best.plot(ax=Figure().subplots()).get_ylabel() == "action"
    assert not best.notes


def test_alternatives_that_lose_to_the_own_policy_get_a_note(monkeypatch):
    monkeypatch.setattr(Machine, "alternatives", lambda self: {"repair": Machine(1)})
    best = renewal.decide(Machine(0))
    assert best["gap"].value < 0
    assert "own policy costs less" in best.notes[0]


def test_the_present_cost_is_the_least_of_all_rules():
    def present(repairs):
        moves = np.where(repairs[:, None], ROWS[-1][None, :], ROWS)
        factors = np.exp(-0.1 * np.array([1, 1, 1, 1, 2]))
        return np.linalg.solve(
            np.eye(5) - factors[:, None] * moves, factors * repairs * [0, 7, 7, 5, 10]
        )[0]

    least = min(present(np.array([0, *rule, 1], bool)) for rule in np.ndindex(2, 2, 2))
    assert renewal.decide(Machine(discount_rate=0.1))["present_cost"].value == pytest.approx(
        least, rel=1e-12
    )


def test_the_best_rule_for_inspection_and_its_simulation():
    best = renewal.decide(load_study("inspection").model, periods=[0.5, 1, 1.5, 2, 3, 4, 5, 6, 8])
    value, error = best["cost_rate"]
    assert abs(value - 2.6242871213111343) <= error + 8.3e-6
    (acts,) = (row for row in best.rule if row["action"] == "preventive")
    assert (acts["from"], acts["to"]) == pytest.approx((7.06, 10), abs=5e-3)
    mean, spread = simulate(best.policy, paths=40_000, results="cost_rate")["cost_rate"]
    assert abs(mean - value) < 4.5 * spread < best["gap"].value / 4


@pytest.mark.parametrize(
    ("changes", "actions"),
    [
        ({"costs.preventive": 109}, {"wait"}),
        ({"costs.preventive": 0, "efficiency": 0.5}, {"preventive"}),
    ],
)
def test_no_row_is_made_of_a_tie(changes, actions):
    """They lay at the failure level, and at no wear."""
    rule = renewal.decide(load_study("inspection").model.replace(changes), periods=[0.5, 2]).rule
    assert {row["action"] for row in rule} == actions


def test_a_narrow_range_with_a_clear_gain_is_found():
    states = np.linspace(0, 1, 5)
    costs = np.array([0 * states, (states - 0.3) ** 2 - 1e-8])
    pieces = list(pieces_of(costs, 1e-12, states, ([np.array([0.0, 1.0])], [5])))
    assert [one.choice for one in pieces] == [0, 1, 0]
    assert pieces[1][1:3] == pytest.approx((0.2999, 0.3001), abs=1e-9)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("inspection", "periods is missing"),
        ("inspection --periods 1,x", "must be numbers"),
        ("inspection --periods 1,0", "above 0"),
        ("inspection --periods 1,inf", "finite"),
        ("inspection --periods 1 --set noise=0.5", "not a known state"),
        ("inspection --periods 1 --set wear.exponent=2", "wear.exponent"),
        ("two-unit --periods 1", "offers no alternatives"),
    ],
)
def test_bad_input(words, message, capsys):
    assert main(["decide", *words.split()]) == 2
    assert message in capsys.readouterr().err


def test_the_command_on_a_loaded_model(tmp_path, capsys):
    (study := tmp_path / "machine.toml").write_text('model = "Machine"\n')
    (code := tmp_path / "own.py").write_text(
        f"import runpy\nMachine = runpy.run_path({__file__!r})['Machine']\n"
    )
    assert main(["decide", str(study), "--load", str(code), "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["rule"][3] == {"from": 4, "to": 4, "action": "repair", "from_error": 0}
