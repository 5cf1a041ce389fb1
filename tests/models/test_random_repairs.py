"""Model I with a law for the delay or for the efficiency."""

import numpy as np
import pytest
from scipy import integrate, special

from renewal import InputError, laws
from renewal.models import GammaWear, ImperfectRepair
from renewal.models.imperfect_repair import Costs
from tests.agreement import assert_simulated, on_one_level

COSTS = Costs(corrective=100, preventive=60, repair=5, downtime=2)
KEYS = {"failure_level": 4, "threshold": 2, "delay": 2, "efficiency": 0.6, "time": 12}
MODEL = ImperfectRepair(**KEYS, wear=GammaWear(shape=1.5, rate=3), costs=COSTS)


def test_tables_of_one_value_give_the_model_with_numbers():
    tables = {key: laws.Discrete([KEYS[key]] * 2, [0.3, 0.7]) for key in ("delay", "efficiency")}
    names = ["cost", "unavailability", "repairs"]
    found = on_one_level(MODEL.replace(tables), names, 2)
    for name, value in on_one_level(MODEL, names, 3).items():
        assert found[name] == pytest.approx(value, rel=3e-5)


def test_present_cost_of_replacements_after_a_gamma_delay():
    """With no repair that holds, each cycle is the passage of the threshold and then a delay."""
    unmet = integrate.quad(lambda t: np.exp(-0.1 * t) * special.gammainc(1.5 * t, 6), 0, 60)[0]
    kept = (1 - 0.1 * unmet) * (1 + 0.1 * 3) ** -0.7
    keys = {"efficiency": 0, "time": None, "costs": Costs(corrective=1, preventive=1)}
    model = MODEL.replace(keys, delay=laws.Gamma(0.7, scale=3), discount_rate=0.1)
    found = on_one_level(model, ["present_cost"], 2)["present_cost"]
    assert found == pytest.approx(kept / (1 - kept), rel=3e-6)


def test_a_delay_with_a_long_tail_converges():
    """Delays far beyond the time to failure must leave the usual ones their resolution."""
    model = MODEL.replace(time=None, delay=laws.Lognormal(0, 1.2))
    coarse, fine = (on_one_level(model, ["cost_rate"], level)["cost_rate"] for level in (1, 2))
    assert coarse == pytest.approx(fine, rel=2e-6)


def test_both_laws_are_simulated():
    delay, efficiency = laws.Lognormal(0.5, 0.5), laws.Beta(2, 0.8)
    model = MODEL.replace(delay=delay, efficiency=efficiency, discount_rate=0.1, start=2.5)
    assert_simulated(model, ["availability", "repairs", "present_cost_deviation"], level=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"efficiency": laws.Gamma(2, rate=9)}, "efficiency must not be able to exceed 1"),
        ({"delay": laws.Uniform(1, 2), "repair": "age"}, "must be numbers, not laws"),
        ({"delay": laws.Discrete([0], [1]), "threshold": 0}, "delay must be above 0"),
    ],
)
def test_impossible_laws_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        MODEL.replace(changes)
