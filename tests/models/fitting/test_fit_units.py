"""A fit's units and its zero, unmarked replacements, and the time that a forecast counts from."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from renewal import InputError
from renewal.models import fit, forecast
from renewal.models.fitting._falls import large_drops
from renewal.validation.fit_coverage import known_fit
from renewal.validation.simulators.field_data import draw_readings

GAMMA = {"shape": 2.0, "rate": 1.0}


def drawn(truth=GAMMA, units=12, readings=8, seed=0):
    return draw_readings(np.random.default_rng(seed), truth, units, readings)


def frame(data, time="time (days)", level="wear (mm)", factor=1):
    unit = np.indices(data["level"].shape)[0].ravel()
    return pd.DataFrame(
        {"unit": unit, time: factor * data["time"].ravel(), level: data["level"].ravel()}
    )


@pytest.mark.parametrize("options", [{}, {"trend": True}, {"process": "inverse-gaussian"}])
def test_a_fit_is_converted_to_the_unit_of_the_readings(options):
    data, given = drawn(), {"failure_level": 40, "now": "last-reading"}
    fitted = fit(frame(data), **options)
    assert (fitted.time_unit, fitted.level_unit) == ("days", "mm")
    hours = frame(data, "time (hours)", factor=24)
    converted = forecast(hours, fitted=fitted, within=200, **given)
    own = forecast(hours, within=200, **given, **options)
    assert (converted.time_unit, converted.units) == ("hours", own.units)
    for name, array in own.to_arrays().items():
        np.testing.assert_allclose(converted.to_arrays()[name], array, rtol=1e-3)


@pytest.mark.parametrize(
    ("unit", "message"),
    [
        ({"time_unit": "cycles"}, "in days, and .* cycles"),
        ({"level_unit": "um"}, "in mm, and .* um"),
    ],
)
def test_units_that_do_not_convert_are_refused(unit, message):
    with pytest.raises(InputError, match=message):
        forecast(
            frame(drawn()), failure_level=40, fitted=dataclasses.replace(known_fit(GAMMA), **unit)
        )


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("noise", [0.0, 0.4])
@pytest.mark.parametrize(("new", "sign"), [(0, 1), (5, 1), (100, -1)])
def test_the_level_of_a_new_unit(new, sign, noise, first):
    data = {key: part[:, first:] for key, part in drawn(GAMMA | {"noise": noise}).items()}
    fitted = fit(
        time=data["time"], level=new + sign * data["level"], noise=noise > 0, falling=sign < 0
    )
    error = np.sqrt((2 * first + noise**2) / 12)
    assert fitted.new_level == pytest.approx(new, abs=3 * error if new else 0)
    assert fitted.levels == (None if new else "wear")
    assert fitted.as_wear(fitted.new_level + 3 * sign) == pytest.approx(3)
    assert fitted.as_reading(fitted.as_wear([7, 9])) == pytest.approx([7, 9])


def test_units_that_were_first_read_in_mid_life_do_not_show_it():
    data = drawn()
    data["level"] += 2 + np.linspace(0, 40, 12)[:, None]
    with pytest.raises(InputError, match="--new-level"):
        fit(**data).as_wear(30)
    assert fit(**data, new_level=2).as_wear(30) == 28
    data["level"][-1, 4:] -= data["level"][-1, 4] - 2
    assert fit(**data, decreases="replacement").new_level == pytest.approx(2)


def renewed(noise, seed=0):
    """Six pumps that are replaced once they pass 7, with and without the marks."""
    rng = np.random.default_rng(seed)
    gains, wear = rng.gamma(0.6, 0.6, (6, 40)), np.zeros((6, 41))
    for step in range(40):
        wear[:, step + 1] = np.where(wear[:, step] > 7, 0, wear[:, step] + gains[:, step])
    data = {"time": np.arange(41), "level": 2 + wear + rng.normal(0, noise, wear.shape)}
    return data, np.diff(wear, prepend=0) < 0


def test_unmarked_replacements_are_not_noise():
    data, marks = renewed(0.15)
    for options in ({}, {"noise": True}):
        with pytest.raises(
            InputError, match=f"first of {marks.sum()} such.*replacement"
        ) as refusal:
            fit(**data, **options)
        assert refusal.value.choices[0][1] == {"decreases": "replacement", "noise": True}
    with pytest.raises(InputError, match="looks like a replacement"):
        fit(time=data["time"], level=-data["level"], falling=True, noise=True)
    found = fit(**data, noise=True, decreases="replacement")
    assert found["noise"] == fit(**data, noise=True, replaced=marks)["noise"]
    assert abs(found["noise"].value - 0.15) < 3 * found["noise"].error < 0.06


def test_noise_and_stray_readings_are_not_replacements():
    rng, alarms = np.random.default_rng(0), 0
    for size in rng.integers(6, 200, 1000):
        levels = rng.gamma(rng.choice([0.05, 2]), size=size).cumsum() + rng.normal(0, 3, size)
        alarms += large_drops(np.diff(levels), np.ones(size - 1, bool)).any()
    assert alarms <= stats.binom.isf(1e-3, 1000, 0.005)
    levels = (
        np.arange(60)
        + rng.normal(0, 1, 60)
        + 40 * (np.arange(60) == 20)
        - 40 * (np.arange(60) == 40)
    )
    assert not large_drops(np.diff(levels), np.ones(59, bool)).any()


UNREAD = {"unit": list("AABB"), "time": [0, 2, 9, 10], "level": [0, 4, 4, 12]}
DATES = np.datetime64("2024-01-01") + np.array(UNREAD["time"])
GIVEN = {"failure_level": 20, "within": 1, "fitted": known_fit(GAMMA)}


@pytest.mark.parametrize(
    ("options", "now"),
    [({"time": DATES}, 10), ({"now": 10}, 10), ({"time": DATES, "now": "2024-01-11 12:00"}, 10.5)],
)
def test_every_risk_counts_to_one_time(options, now):
    found = forecast(**UNREAD | options, **GIVEN)
    assert (found.units, found.now, found.failed.any()) == (("A", "B"), now, False)
    for at, (margin, unread) in enumerate([(16, now - 2), (8, now - 10)]):

        def survival(time, margin=margin, unread=unread):
            return stats.gamma.cdf(margin, 2 * (time + unread))

        assert found["failure_probability"].value[at] == pytest.approx(1 - survival(1))
        mean = integrate.quad(survival, 0, 40)[0]
        assert found["mean_remaining_life"].value[at] == pytest.approx(mean)
        assert survival(found["remaining_life_p95"].value[at]) == pytest.approx(0.05)
    assert found["remaining_life_p05"].value[0] == 0


def test_numbers_are_each_units_own_time_unless_they_may_be_a_calendar():
    own = forecast(**UNREAD, **GIVEN)
    assert (own.units, own.now) == (("B", "A"), None)
    assert "add --now 10" in own.notes[-1]
    assert forecast(**UNREAD | {"time": DATES}, **GIVEN, now="last-reading").units == own.units
    with pytest.raises(InputError, match="Say which with --now"):
        forecast(pd.DataFrame(UNREAD).rename(columns={"time": "days"}), **GIVEN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"now": 9}, "before the latest reading"),
        ({"now": "2024-02-01"}, "must be a finite number"),
        ({"now": "01/02/2024", "time": DATES}, "must be a date"),
    ],
)
def test_a_bad_now(options, message):
    with pytest.raises(InputError, match=message):
        forecast(**UNREAD | options, **GIVEN)
