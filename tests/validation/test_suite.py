"""The validation suite: that it checks every result, and that it catches planted faults."""

import contextvars
import dataclasses
import math

import jax
import pytest

import renewal
from renewal import discounting
from renewal.kernels import Atom
from renewal.models import MODEL_NAMES, AgeReplacement, TwoUnit, age_replacement, model_class
from renewal.parameters import number
from renewal.validation import simulate, validate
from renewal.validation._build import name_of
from renewal.validation._cases import CATALOGUE, cases
from renewal.validation._suite import _general
from renewal.validation._suite._checks import Check, Report

pytestmark = pytest.mark.usefixtures("interpreted")

MAIN = [case for case in cases(thorough=False) if case.main]
TRACED = contextvars.ContextVar("traced", default=None)


def recast(model, kind, **more):
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return kind(**fields, **more)


def solve_as(monkeypatch, change):
    """The suite then solves a changed model, and still simulates the true one."""
    monkeypatch.setattr(
        _general, "solve", lambda model, grid, tol: renewal.solve(change(model), grid=grid)
    )


class Planted(AgeReplacement):
    """Each factor plants a fault unless it is 1. As numbers, they share one compilation."""

    atom: jax.Array = number(default=1.0)
    mass: jax.Array = number(default=1.0)
    stretch: jax.Array = number(default=1.0)
    preventive_term: jax.Array = number(default=1.0)

    def evaluate(self, grid):
        token = TRACED.set(self)
        try:
            return super().evaluate(grid)
        finally:
            TRACED.reset(token)

    def operator(self, grid):
        operator = super().operator(grid)
        operator.prices["preventive_replacements"] *= self.preventive_term
        return operator


def planted_terms(true_terms):
    def terms(kernel, node):
        if (faults := TRACED.get()) is None:
            return true_terms(kernel, node)
        life = dataclasses.replace(kernel.lifetime, scale=kernel.lifetime.scale * faults.stretch)
        density, atom = true_terms(dataclasses.replace(kernel, lifetime=life), node)

        def flow(time):
            true = density.flow(time)
            return true._replace(move=faults.mass * true.move)

        kept = jax.tree.map(lambda part: faults.atom * part, atom.flow)
        return [density._replace(flow=flow), Atom(atom.time, kept)]

    return terms


def with_faults(monkeypatch, **faults):
    cycle = age_replacement._Cycle
    monkeypatch.setattr(cycle, "terms", planted_terms(cycle.terms))
    solve_as(monkeypatch, lambda model: recast(model, Planted, **faults))
    return validate(groups=["simulation", "exact"], models=["age-replacement"])


def test_without_a_fault_the_same_checks_pass(monkeypatch):
    report = with_faults(monkeypatch)
    assert len(report.checks) > 30
    assert not report.failures


@pytest.mark.parametrize(
    "fault",
    [{"atom": 0}, {"preventive_term": 0}, {"mass": 1.01}, {"stretch": 1.01}],
    ids=["dropped atom", "missing cost term", "kernel 1 % too heavy", "kernel 1 % too slow"],
)
def test_simulation_and_exact_answers_each_catch_a_planted_fault(monkeypatch, fault):
    failures = with_faults(monkeypatch, **fault).failures
    # Caught by a comparison of numbers, not by an exception or a NaN.
    caught = [check for check in failures if math.isfinite(check.value + check.allowed)]
    assert {check.group for check in caught if check.result == "cost"} == {"simulation", "exact"}


def test_a_wrong_derivative_is_caught(monkeypatch):
    class Frozen(TwoUnit):
        def _limit(self):
            return jax.lax.stop_gradient(super()._limit())

    true = _general._gradient
    monkeypatch.setattr(_general, "_gradient", lambda m, *rest: true(recast(m, Frozen), *rest))
    failures = validate(groups=["gradients"], models=["two-unit"]).failures
    assert [check.result.partition(" / d ")[2] for check in failures] == [
        "threshold.0",
        "threshold.1",
    ]


def test_a_result_without_a_check_fails(monkeypatch):
    class Talkative(TwoUnit):
        def evaluate(self, grid):
            return super().evaluate(grid) | {"profit": self.costs.setup}

    solve_as(monkeypatch, lambda model: recast(model, Talkative))
    failures = validate(groups=["simulation"], models=["two-unit"]).failures
    assert [(c.result, c.note) for c in failures] == [("profit", "this result has no check")] * 3


def test_an_exception_fails_its_task_only(monkeypatch):
    solve_as(monkeypatch, lambda model: 1 / 0 if model.policy == "separate" else model)
    report = validate(groups=["exact"], models=["two-unit"])
    assert [check.case for check in report.failures] == ["separate"]
    assert "ZeroDivisionError" in str(report)
    assert len(report.checks) > 10


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_every_model_and_policy_has_a_main_case(name):
    models = [case.model for case in MAIN if name_of(case.model) == name]
    assert models
    for field in dataclasses.fields(model_class(name)):
        if field.name in ("policy", "repair"):
            assert {model.get(field.name) for model in models} == set(field.metadata["options"])
        if field.name == "time":
            assert all(model.time is not None for model in models)


@pytest.mark.parametrize("case", MAIN, ids=lambda case: f"{name_of(case.model)} {case.name}")
def test_every_result_has_a_check(case):
    reached = {*simulate(case.model, paths=2000), *_general.DENSITIES}
    reached |= set(_general.TAILS if case.tail else ())
    if case.name in CATALOGUE:
        # These declare all that they give, which spares a trace.
        usual = {one.name for one in case.model.quantities() if not one.on_request}
        names = usual - {one.name for one in discounting.QUANTITIES}
    else:
        grid = case.model.plan().refined(-1)
        names = jax.eval_shape(lambda model: model.evaluate(grid), case.model)
    assert {name.partition(":")[0] for name in names} <= reached


def test_orders_and_the_kernel_of_the_renewal_process():
    report = validate(groups=["convergence", "kernels"], models="renewal-process")
    assert not report.failures
    assert [round(c.value) for c in report.checks if c.result == "order in the step"] == [6, 8]
    assert report.checks[-1].group == "kernels"


@pytest.mark.parametrize(
    ("check", "passed"),
    [
        (Check("x", 1.0, 1.5, 0.5), True),
        (Check("x", 2.1, 1.5, 0.5), False),
        (Check("x", 9.0, 1.5, 0.0, at_least=True), True),
        (Check("x", 1.4, 1.5, 0.0, at_least=True), False),
        (Check("x", math.inf, math.inf, 0.0), True),
        (Check("x", math.nan, 1.0, 0.5), False),
        (Check("x", 1.0, 1.0, math.inf), False),
    ],
)
def test_what_passes(check, passed):
    assert check.passed is passed


def test_false_alarms_add_up_over_the_statistical_rows():
    report = Report((Check("x", 0, 0, 1, z=0.0),) * 100 + (Check("x", 0, 0, 1),) * 50)
    assert report.false_alarm_rate == pytest.approx(100 * 2 * 3.3977e-6, rel=1e-4)
