"""Remaining lives, against integrals of SciPy's laws and against simulated units."""

import csv

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats

from renewal import InputError
from renewal.models import fit, forecast
from renewal.validation.fit_coverage import known_fit
from renewal.validation.simulators.field_data import draw_profiles, draw_readings

GAMMA = {"shape": 2.0, "rate": 1.0}
UNIT = {"time": [0, 1, 3], "level": [0, 4, 11]}


def values(found, at=0):
    return {name: result.value[at] for name, result in found.items()}


def varying(time):
    """The unit's own rate by Bayes's rule on a grid."""
    rates = np.linspace(0.01, 3, 600)
    weights = stats.gamma.pdf(rates, 1 / 0.16, scale=0.16)
    weights *= stats.gamma.pdf([[4], [7]], [[2], [4]], scale=1 / rates).prod(axis=0)
    return np.average(stats.gamma.cdf(9, 2 * time, scale=1 / rates), weights=weights)


@pytest.mark.parametrize(
    ("truth", "survival"),
    [
        (GAMMA, lambda t: stats.gamma.cdf(9, 2 * t)),
        (GAMMA | {"exponent": 0.6}, lambda t: stats.gamma.cdf(9, 2 * ((3 + t) ** 0.6 - 3**0.6))),
        ({"shape": 5e3, "rate": 2e3}, lambda t: stats.gamma.cdf(9 * 2e3, 5e3 * t)),
        ({"mean": 2, "shape": 3}, lambda t: stats.invgauss.cdf(9, 2 / (3 * t), scale=3 * t * t)),
        (GAMMA | {"rate_variation": 0.4}, varying),
        ({"drift": 2, "volatility": 3}, stats.invgauss(4.5 / 9, scale=9).sf),
    ],
)
def test_the_law_of_the_remaining_life(truth, survival):
    found = values(forecast(**UNIT, failure_level=20, within=3.6, fitted=known_fit(truth)))
    median = found["median_remaining_life"]
    mean = integrate.quad(survival, 0, 30 * median, points=[0.9 * median, 1.1 * median])[0]
    assert found["mean_remaining_life"] == pytest.approx(mean, rel=1e-6)
    assert found["failure_probability"] == pytest.approx(1 - survival(3.6), abs=1e-8)
    quantiles = found["remaining_life_p05"], median, found["remaining_life_p95"]
    assert list(map(survival, quantiles)) == pytest.approx([0.95, 0.5, 0.05], abs=1e-7)


@pytest.mark.parametrize("variation", [0.0, 0.3])
def test_noisy_readings_against_weighted_simulated_units(variation):
    rng, levels, count = np.random.default_rng(0), np.array([0.4, 2.9, 5.8, 5.1]), 300_000
    rates = rng.gamma(variation**-2, variation**2, count) if variation else np.ones(count)
    true = np.cumsum(rng.gamma(2.0, size=(4, count)) / rates, axis=0)
    weights = np.exp(-np.sum((levels[:, None] - true) ** 2, axis=0) / 2)
    fails = stats.gamma.sf(8 - true[-1], 2 * 0.7, scale=1 / rates)
    chance = np.average(fails, weights=weights)
    error = np.linalg.norm(weights * (fails - chance)) / weights.sum()
    truth = known_fit(GAMMA | {"rate_variation": variation, "noise": 1.0})
    options = {"failure_level": 8, "within": 0.7, "from_zero": True, "fitted": truth}
    found = forecast(time=[1, 2, 3, 4], level=levels, **options)
    assert abs(values(found)["failure_probability"] - chance) < 3.5 * error < 0.01


def test_wiener_wear_that_fell_back_or_is_read_with_noise():
    truth, options = {"drift": 1.0, "volatility": 1.5}, {"failure_level": 8, "within": 1}
    found = forecast(time=[0, 1, 2], level=[5, 8.2, 7], fitted=known_fit(truth), **options)
    assert found.failed.all()
    # Kalman's filter, from an exact 0.
    mean, variance, levels = 0.0, 0.0, [1.5, 1.8, 4.9]
    for level in levels:
        share = (variance + 2.25) / (variance + 2.25 + 0.49)
        mean, variance = mean + 1 + share * (level - mean - 1), share * 0.49
    noisy = known_fit(truth | {"noise": 0.7})
    found = forecast(time=[1, 2, 3], level=levels, from_zero=True, fitted=noisy, **options)
    assert values(found)["mean_remaining_life"] == pytest.approx(8 - mean, rel=1e-4)
    margins = 8 - stats.norm.ppf((np.arange(2000) + 0.5) / 2000, mean, variance**0.5)
    chance = stats.invgauss.cdf(1, 2.25 / margins, scale=margins**2 / 2.25).mean()
    assert values(found)["failure_probability"] == pytest.approx(chance, rel=2e-3)


def test_a_drift_that_may_be_0_leaves_the_mean_life_open():
    found = forecast(
        time=np.arange(6), level=[0, 1, 0.2, 1.5, 0.4, 1.6], process="wiener", failure_level=9
    )
    assert found.fit.interval("drift")[0] < 0
    low, high = found.interval("mean_remaining_life")
    assert 0 < low < values(found)["mean_remaining_life"] < high == np.inf


def test_profiles_against_simulated_futures():
    rng, transition = np.random.default_rng(0), [[0.9, 0.1], [0.2, 0.8]]
    data = draw_readings(rng, {"shape": [1.0, 4.0], "rate": 1.0, "transition": transition}, 6, 12)
    found = forecast(**data, failure_level=data["level"].max() + 10, within=8)
    fitted = {name: result.value for name, result in found.fit.items()}
    states = draw_profiles(rng, fitted["transition"], 40_000, 7)
    gains = rng.gamma(fitted["shape"][states].sum(axis=1)) / fitted["rate"]
    for at, name in enumerate(found.units):
        alike = gains[states[:, 0] == data["profile"][int(name), -1]]
        chance = np.mean(found.level[at] + alike >= found.failure_level)
        assert values(found, at)["failure_probability"] == pytest.approx(chance, abs=0.015)


def test_the_error_is_that_of_the_delta_method():
    fitted = fit(**draw_readings(np.random.default_rng(0), GAMMA, 500, 10))
    found = forecast(**UNIT, failure_level=20, fitted=fitted)
    # Far from the level, a renewal argument gives the mean time to pass it.
    expected = fitted.propagate(lambda wear: (9 * wear.rate + 0.5) / wear.shape)["value"]
    assert np.ravel(found["mean_remaining_life"]) == pytest.approx(tuple(expected), rel=2e-3)
    low, high = found.interval("mean_remaining_life")
    assert (high - low) / expected.error == pytest.approx(2 * 1.96, rel=2e-3)


FLEET = {
    "unit": ["=A", "=A", "=A", "007", "007", "007", "é", "é", "é", "12", "gone", "gone", "gone"],
    "time": [0, 1, 2, 0, 1, 2, 0, 1, 2, 5, 0, 1, 2],
    "level": [0, 3, 10, 0, 9, 0.5, 0, 2.5, 7, 3, 0, 11, np.nan],
    "replaced": np.isin(np.arange(13), [5, 12]),
}


@pytest.mark.parametrize("process", ["gamma", "inverse-gaussian"])
def test_the_most_urgent_come_first_and_only_present_lives_count(process):
    found = forecast(**FLEET, failure_level=10, within=1, process=process)
    assert found.units == ("=A", "é", "12", "007")
    assert found.failed.tolist() == [True, False, False, False]
    assert list(values(found).values()) == [0, 0, 0, 0, 1]
    assert "left out: 1 (gone)" in " ".join(found.notes)
    falling = FLEET | {"level": 50 - np.array(FLEET["level"])}
    mirrored = forecast(**falling, failure_level=40, within=1, falling=True, process=process)
    assert mirrored.level.tolist() == [40, 43, 47, 49.5]
    assert values(mirrored, 1) == pytest.approx(values(found, 1))


def test_names_stay_text(tmp_path):
    found = forecast(**FLEET, failure_level=10)
    found.to_csv(tmp_path / "left.csv")
    rows = list(csv.DictReader((tmp_path / "left.csv").read_text("utf-8-sig").splitlines()))
    assert [row["unit"] for row in rows] == ["'=A", "é", "12", "'007"]
    assert float(rows[1]["mean_remaining_life_low"]) == found.interval("mean_remaining_life")[0][1]
    assert tuple(found.to_frame().index) == found.units


def test_the_median_path_meets_the_level_at_the_median_life():
    found = forecast(**FLEET, failure_level=10)
    readings, median, _ = found.plot("é", ax=Figure().subplots()).lines
    assert list(readings.get_ydata()) == [0, 2.5, 7]
    crossing = np.interp(10, median.get_ydata(), median.get_xdata())
    assert crossing == pytest.approx(2 + values(found, 1)["median_remaining_life"], rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"failure_level": np.nan}, "failure_level = nan"),
        ({"within": 0}, "within = 0"),
        ({"trnd": True}, "Did you mean 'trend'"),
        ({"law": "weibull"}, "--level is for wear"),
        ({"fitted": "wear.json"}, "must be what fit or load_fit returns"),
        ({"fitted": known_fit(GAMMA), "noise": True}, "--noise is not part of the given fit"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        forecast(**UNIT | {"failure_level": 20} | options)
