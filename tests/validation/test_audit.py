"""A quick sample of the error estimates, and that the audit sees what it should."""

import dataclasses
import json
import math

import pytest
from scipy import stats

import renewal
from renewal.laws import Gamma, Uniform
from renewal.models import MODEL_NAMES, AgeReplacement, RenewalProcess
from renewal.validation import audit_errors
from renewal.validation._audit import _allot, _drawn, _trial
from renewal.validation._audit._catalogue import DRAWS
from renewal.validation._audit._draws import FAMILIES
from renewal.validation._exact import exact_results


@pytest.mark.parametrize(
    ("name", "cases"), [("two-unit", 20), ("continuous-monitoring", 40), ("renewal-process", 10)]
)
def test_estimates_cover_the_true_errors(name, cases):
    audit = audit_errors(cases, models=[name])
    row = audit.rows[name]
    assert audit.passed, audit
    assert (row.cases, row.covered, row.unchecked, row.not_converged) == (cases, 1, 0, 0)
    usual = [trial for trial in audit.trials if trial.results is None]
    assert all(trial.entries for trial in audit.trials)
    assert sum(len(trial.entries) for trial in usual) >= 3 * len(usual) >= 2.4 * cases


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("number", [0, 10])
def test_users_models_with_jumps_have_exact_answers(number):
    model = _drawn("own-model", 0, number).model.replace(time=None)
    value, error = renewal.solve(model, results="cost_rate")["cost_rate"]
    exact = exact_results(model)["cost_rate"]
    assert abs(value - exact.value) <= error + exact.error


def test_some_cases_are_discounted_and_ask_for_deviations():
    trial = _drawn("own-model", 0, 9)
    assert trial.model.discount_rate > 0
    assert {"present_cost", "cost_deviation"} <= set(trial.results)


def shifted(monkeypatch, by, claims):
    def solve(model, **options):
        solution = renewal.solve(model, **options)
        scales = model.result_scales()
        sizes = {name: max(scales.get(name, 0.0), one.value) for name, one in solution.items()}
        results = {
            name: renewal.Result(value + by * sizes[name], error + claims * sizes[name])
            for name, (value, error) in solution.items()
        }
        return dataclasses.replace(solution, results=results)

    monkeypatch.setattr(_trial, "solve", solve)


@pytest.mark.parametrize("name", ["two-unit", "continuous-monitoring"])
def test_a_wrong_number_is_found_and_can_be_reproduced(monkeypatch, name):
    shifted(monkeypatch, by=1e-5, claims=0)
    audit = audit_errors(10, models=[name])
    assert not audit.passed
    assert (audit.rows[name].wrong, audit.rows[name].covered) == (10, 0)
    worst = audit.worst[0]
    assert repr(_drawn(name, audit.seed, worst.number).model) in str(audit)


def test_an_estimate_that_is_too_small_fails_within_the_tolerance_too(monkeypatch):
    shifted(monkeypatch, by=1e-7, claims=1e-8)
    audit = audit_errors(10, models=["two-unit"])
    assert not audit.passed
    assert audit.rows["all"].wrong == 0
    assert audit.rows["all"].median_ratio == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize(("error", "passed"), [(renewal.InputError, True), (KeyError, False)])
def test_a_refusal_is_counted_and_a_crash_fails(monkeypatch, error, passed):
    def solve(model, **options):
        if repr(model) == repr(_drawn("two-unit", 0, 3).model):
            raise error("planted")
        return renewal.solve(model, **options)

    monkeypatch.setattr(_trial, "solve", solve)
    audit = audit_errors(10, models=["two-unit"])
    assert audit.passed is passed
    assert (audit.rows["all"].refused, audit.rows["all"].crashed) == (passed, not passed)


def test_simulation_checks_what_no_finer_solve_can(monkeypatch):
    monkeypatch.setattr(_trial, "exact_results", lambda model: {})
    monkeypatch.setattr(_trial, "_LEVELS_ABOVE", 0)
    monkeypatch.setattr(_trial, "_finest", lambda levels: {})
    row = audit_errors(4, models=["two-unit"]).rows["all"]
    assert (row.results, row.wrong) == (0, 0) and row.simulated >= 12
    shifted(monkeypatch, by=0.2, claims=0)
    audit = audit_errors(4, models=["two-unit"])
    assert audit.rows["all"].wrong == 4 and "from a simulation" in str(audit)


def test_saved_levels_reach_two_above_the_solution(tmp_path):
    audit_errors(10, models=["continuous-monitoring"]).save(tmp_path / "levels.jsonl")
    records = [json.loads(line) for line in (tmp_path / "levels.jsonl").read_text().splitlines()]
    assert [record["number"] for record in records] == list(range(10))
    for record in records:
        assert list(map(int, record["levels"]))[: record["level"] + 2] == [
            *range(1, record["level"] + 3)
        ]
        for entry in record["entries"]:
            assert record["levels"][str(record["level"])][entry["result"]] == entry["value"]


def test_the_errors_of_gradients_cover_and_are_checked(monkeypatch):
    audit = audit_errors(6, models=["continuous-monitoring"], gradients=True)
    assert audit.passed and audit.rows["all"].results >= 18
    assert audit_errors(2, models=["two-unit"], gradients=True).rows["all"].unchecked == 0
    assert {trial.key for trial in audit.trials} == {"threshold"}
    real = _trial.gradient

    def shifted(solution, key):
        found = real(solution, key)[key]
        return {
            key: renewal.Results({n: r._replace(value=r.value + 1e-3) for n, r in found.items()})
        }

    monkeypatch.setattr(_trial, "gradient", shifted)
    assert not audit_errors(6, models=["continuous-monitoring"], gradients=True).passed


def test_every_model_has_its_share():
    counts = dict(_allot(2480, list(FAMILIES)))
    assert set(counts) == {*MODEL_NAMES, "own-model", "wiener-wear"}
    assert sum(counts.values()) == 2480
    assert counts["imperfect-repair"] >= 240
    assert all(count >= (40 if name in DRAWS else 140) for name, count in counts.items())


@pytest.mark.parametrize("name", FAMILIES)
def test_nearly_all_draws_are_valid_and_all_differ(name):
    drawn = {repr(_drawn(name, seed, number).model) for seed in (0, 1) for number in range(70)}
    assert len(drawn) >= 135


def test_the_error_of_an_exact_density_covers_its_rounding():
    model = RenewalProcess(
        lifetime=Gamma(shape=100, rate=4931.342772060823), time=2.027845246665133
    )
    value, error = exact_results(model)["renewal_density"]
    from_forty_digits = 49.31342797003536
    assert abs(value - from_forty_digits) <= error < 1e-10 * value


@pytest.mark.usefixtures("interpreted")
def test_the_estimate_covers_where_a_uniform_life_makes_the_levels_unsteady():
    life = Uniform(low=0.05630769101578932, high=0.7031084066018178)
    time, width = 0.8372253028094563, life.high - life.low
    model = AgeReplacement(lifetime=life, age=math.inf, time=time)
    name = "corrective_replacements"
    # A sum of k uniform lives has the law of Irwin and Hall.
    exact = sum(stats.irwinhall.cdf((time - k * life.low) / width, k) for k in range(1, 16))
    for level in (3, 4, 5):
        grid = dataclasses.replace(model.plan(), level=level, steps=24, lags=24)
        value, error = renewal.solve(model, grid=grid, results=name)[name]
        assert abs(value - exact) <= error < 1e-4
