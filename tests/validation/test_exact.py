"""The exact series for inspection, and derivatives by differences of exact answers."""

import numpy as np
import pytest
from scipy import stats

from renewal.laws import Gamma
from renewal.models import InverseGaussianWear, RenewalProcess, WienerWear
from renewal.validation import simulate
from renewal.validation._audit import _trial
from renewal.validation._build import example
from renewal.validation._exact import exact_results, exact_slopes

WORN = example("inspection").replace(start=1.3, time=21, threshold=7.5)
INVERSE_GAUSSIAN = WORN.replace(wear=InverseGaussianWear(mean=0.8, shape=0.9))


@pytest.mark.parametrize(
    "model",
    [WORN, INVERSE_GAUSSIAN.replace(start=9), WORN.replace(threshold=10, time=20)],
    ids=["gamma", "inverse Gaussian from above the threshold", "on an inspection"],
)
def test_the_series_agree_with_simulation(model):
    model = model.replace(discount_rate=0.2)
    exact = exact_results(model)
    assert set(exact) == {one.name for one in model.quantities()}
    seen = simulate(model, paths=20_000, seed=1, results=list(exact))
    for name, (value, error) in exact.items():
        assert abs(seen[name].value - value) <= 4.5 * seen[name].error + error, name
        assert error <= 1e-9 * max(value, 1), name


@pytest.mark.parametrize(
    "changes",
    [
        {"efficiency": 0.9},
        {"noise": 0.1},
        {"time": [1, 2]},
        {"start": 0, "wear.exponent": 1.2},
        {"shortest_period": 1, "shortest_from": 5},
        {"wear": WienerWear(drift=1, volatility=1)},
    ],
    ids=str,
)
def test_the_series_claim_no_other_policy(changes):
    assert exact_results(WORN.replace(changes)) == {}


def test_differences_give_a_known_derivative():
    model = RenewalProcess(lifetime=Gamma(shape=2.5, rate=0.7), time=6.0)
    density = stats.gamma.pdf(6.0, 2.5 * np.arange(1, 40), scale=1 / 0.7).sum()
    slope, error = exact_slopes(model, "time")["renewal_function"]
    assert abs(slope - density) <= error < 1e-8
    assert exact_slopes(WORN.replace(threshold=10), "threshold") == {}


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("key", [None, "threshold"])
def test_the_audit_holds_inspection_to_the_series(key):
    model, names = WORN.replace(time=None), ("cost_rate", "mttf")
    trial = _trial.run_trial(_trial.Trial("inspection", 0, model, "", key=key, results=names))
    assert [entry.result for entry in trial.entries] == list(names), trial.message
    for entry in trial.entries:
        assert entry.exact and entry.is_covered
        assert entry.error < 1e-4 * abs(entry.reference)
