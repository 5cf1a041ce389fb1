"""Trends, varying units, noise and profiles, against likelihoods written here with SciPy."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats

from renewal import InputError
from renewal.models import fit
from renewal.models.fitting._wear._filter import filter_paths
from renewal.models.fitting._wear._increments import Increments
from renewal.validation.simulators.field_data import draw_readings

GAMMA = {"shape": 2.0, "rate": 1.0}
CHAIN = {"shape": [1.0, 4.0], "rate": 1.0, "transition": [[0.9, 0.1], [0.2, 0.8]]}


def drawn(truth, units=8, readings=6, seed=0):
    return draw_readings(np.random.default_rng(seed), truth, units, readings)


def numbers(fitted):
    return np.concatenate([np.ravel(value) for value, _ in fitted.results.values()])


def assert_peak(fitted, log_likelihood, count=None):
    """The height, no slope, and a curvature that inverts the covariance."""
    point = numbers(fitted)[:count]
    moves = 1e-3 * np.linalg.cholesky(fitted.covariance[:count, :count]).T
    height = log_likelihood(*point)
    for move in (*moves, moves.sum(axis=0) / np.sqrt(point.size)):
        up, down = (
            log_likelihood(*(point + move)) - height,
            log_likelihood(*(point - move)) - height,
        )
        assert abs(up - down) / 2e-3 < 1e-3
        assert -(up + down) / 1e-6 == pytest.approx(1, rel=5e-3)
    return height


def test_trend_and_varying_units():
    data = drawn(GAMMA | {"exponent": 1.4, "rate_variation": 0.4})
    logs = np.linspace(-4, 3, 500)

    def log_likelihood(shape, rate, exponent, variation):
        shapes, gains = shape * np.diff(data["time"] ** exponent), np.diff(data["level"])
        given = stats.gamma.logpdf(gains, shapes, scale=np.exp(-logs)[:, None, None]).sum(axis=2)
        prior = stats.gamma.pdf(np.exp(logs), variation**-2, scale=rate * variation**2)
        return np.log(integrate.trapezoid(np.exp(given.T + logs) * prior, logs)).sum()

    fitted = fit(**data, trend=True, varying_units=True)
    assert fitted.log_likelihood == pytest.approx(assert_peak(fitted, log_likelihood))


def test_inverse_gaussian():
    data = drawn({"mean": 2.0, "shape": 4.0})
    gaps, gains = np.diff(data["time"]), np.diff(data["level"])

    def log_likelihood(mean, shape):
        return stats.invgauss.logpdf(gains, mean / (shape * gaps), scale=shape * gaps**2).sum()

    fitted = fit(**data, process="Inverse Gaussian")
    assert fitted.log_likelihood == pytest.approx(assert_peak(fitted, log_likelihood))
    assert fitted.wear.name == "inverse-gaussian"


@pytest.mark.parametrize("noise", [False, True])
def test_wiener_wear(noise):
    data = drawn({"drift": 1.0, "volatility": 1.5, "noise": 1.2 * noise}, 30, 8)
    gaps, gains = np.diff(data["time"]), np.diff(data["level"])
    shared = 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)

    def log_likelihood(drift, volatility, noise=0.0):
        return sum(
            stats.multivariate_normal.logpdf(
                d, drift * t, np.diag(volatility**2 * t) + noise**2 * shared
            )
            for t, d in zip(gaps, gains, strict=True)
        )

    fitted = fit(**data, process="wiener", noise=noise, compare=not noise)
    assert fitted.log_likelihood == pytest.approx(assert_peak(fitted, log_likelihood))
    assert (fitted.notes, fitted.wear.drift) == ((), fitted["drift"].value)
    assert noise or fitted.candidates[0]["options"] == "--process wiener"
    band = fitted.plot(ax=Figure().subplots()).collections[0].get_paths()[0]
    inside = band.contains_points(np.c_[data["time"][:, 2], gains[:, :2].sum(axis=1)])
    assert inside.mean() > 0.8


def test_skewed_gains_are_not_wiener_wear():
    notes = fit(**drawn({"shape": 0.5, "rate": 1.0}, 30, 10), process="wiener").notes
    assert "do not follow a normal law" in " ".join(notes)


def test_units_of_measure_do_not_matter():
    data = drawn(GAMMA | {"exponent": 1.4, "rate_variation": 0.4})
    first = fit(**data, trend=True, varying_units=True)
    second = fit(
        time=1e6 * data["time"], level=1e-5 * data["level"], trend=True, varying_units=True
    )
    factors = [1e6 ** -first["exponent"].value, 1e5, 1, 1]
    np.testing.assert_allclose(numbers(second), numbers(first) * factors, rtol=1e-5)
    assert second.interval("exponent") == pytest.approx(first.interval("exponent"), rel=1e-4)


def test_a_variation_that_is_best_at_0():
    data = drawn(GAMMA)
    # Every path is given the same speed.
    data["level"] *= data["time"][:, -1:] / data["level"][:, -1:]
    plain, varying = fit(**data), fit(**data, varying_units=True)
    assert numbers(varying) == pytest.approx([*numbers(plain), 0], rel=1e-5)
    low, high = varying.interval("rate_variation")
    assert low == 0 < high < 0.5
    assert "best at 0" in varying.notes[0]


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("values", "law"),
    [
        ({"shape": 0.3, "rate": 0.5, "noise": 0.4}, stats.gamma(0.3, scale=2)),
        ({"shape": 20.0, "rate": 40.0, "noise": 0.5}, stats.gamma(20, scale=1 / 40)),
        ({"shape": 2.0, "rate": 2.0, "noise": 0.02}, stats.gamma(2, scale=0.5)),
        ({"mean": 0.8, "shape": 0.5, "noise": 0.3}, stats.invgauss(1.6, scale=0.5)),
    ],
)
def test_the_filter_against_an_integral_over_the_true_gains(values, law, exact):
    gains = np.array([0.9, 0.15])
    # The middles of cells of equal chance, which need no care where the density is infinite.
    true = law.ppf((np.arange(1500) + 0.5) / 1500)
    errors = gains - np.stack(np.meshgrid(true, true), axis=-1)
    covariance = values["noise"] ** 2 * np.array([[2 - exact, -1], [-1, 2]])
    expected = np.log(stats.multivariate_normal(cov=covariance).pdf(errors).mean())
    data = Increments(np.zeros(2, int), np.zeros(2), np.ones(2), gains, np.array([exact, False]))
    for level, tolerance in ((0, 3e-3), (2, 2e-4)):
        found = filter_paths(data, values, level).log_likelihood
        assert found == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("shared", [False, True])
def test_the_filter_of_varying_units_averages_over_the_rate(shared):
    gains = np.array([2.2, -0.3, 1.4, 3.0, 0.7, 0.2])
    data = Increments(np.repeat([0, 1], [2, 4]), np.zeros(6), np.ones(6), gains, np.zeros(6, bool))
    values, rates = GAMMA | {"noise": 0.5}, np.linspace(0.1, 4, 40)
    given = [np.exp(filter_paths(data, values | {"rate": r}, 0).log_likelihood) for r in rates]
    prior = stats.gamma.pdf(rates, 1 / 0.09, scale=0.09)
    expected = np.log(integrate.trapezoid(prior * np.transpose(given), rates))
    found = filter_paths(data, values | {"rate_variation": 0.3}, 0, shared).log_likelihood
    assert found == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("truth", "size"),
    [(GAMMA | {"noise": 0.6}, (40, 15)), ({"shape": 1.0, "rate": 4.0, "noise": 0.6}, (40, 24))],
)
def test_noise_is_told_from_the_scatter_of_the_wear(truth, size):
    data = drawn(truth, *size)
    with pytest.raises(InputError, match="add --noise"):
        fit(**data)
    fitted = fit(**data, noise=True)
    for name, value in truth.items():
        assert abs(fitted[name].value - value) < 3 * fitted[name].error < 0.8 * value
    assert fitted.notes == ()


def test_falling_is_rising_upside_down():
    data = drawn(GAMMA)
    falling = {"time": data["time"], "level": 100 - data["level"]}
    for options in ({}, {"noise": True}, {"decreases": "skip"}):
        with pytest.raises(InputError, match="add --falling"):
            fit(**falling, **options)
    with pytest.raises(InputError, match="Leave out --falling"):
        fit(**data, falling=True)
    fitted = fit(**falling, falling=True)
    assert numbers(fitted) == pytest.approx(numbers(fit(**data)))
    assert fitted.new_level == 100
    assert "at the reading x is 100 − x" in repr(fitted)


def test_units_that_were_read_once():
    levels = np.random.default_rng(0).gamma(6.0, size=25)
    data = {"unit": np.arange(25), "time": np.full(25, 3.0), "level": levels}
    with pytest.raises(InputError, match="add --from-zero"):
        fit(**data)
    shape, _, scale = stats.gamma.fit(levels, floc=0)
    for given in (data, data | {"unit": None}):
        assert numbers(fit(**given, from_zero=True)) == pytest.approx([shape / 3, 1 / scale])
    with pytest.raises(InputError, match="same ages, which cannot give an exponent"):
        fit(**data, from_zero=True, trend=True)


def test_from_zero_is_a_reading_of_0_at_time_0():
    data = drawn(GAMMA | {"exponent": 1.4})
    later = {key: part[:, 1:] for key, part in data.items()}
    expected = numbers(fit(**data, trend=True))
    for given in (data, later):
        assert numbers(fit(**given, trend=True, from_zero=True)) == pytest.approx(expected)


def test_age_starts_again_at_a_replacement():
    data = drawn(GAMMA | {"exponent": 1.4})
    chained = {"time": data["time"] + 20 * np.arange(8)[:, None], "unit": ["A"] * 8}
    fitted = fit(**data | chained, decreases="replacement", trend=True)
    assert numbers(fitted) == pytest.approx(numbers(fit(**data, trend=True)))
    assert "age counts from their first reading: 7" in fitted.reading[-1]


def test_profiles_at_every_step():
    data = drawn(CHAIN, 6, 15)
    states = data["profile"]
    fitted = fit(**data | {"profile": np.array(["Light", "heavy"])[states]})
    counts = stats.contingency.crosstab(states[:, :-1].ravel(), states[:, 1:].ravel()).count
    chances = counts / counts.sum(axis=1, keepdims=True)

    def log_likelihood(light, heavy, rate):
        shapes = np.where(states[:, :-1], heavy, light)
        return stats.gamma.logpdf(np.diff(data["level"]), shapes, scale=1 / rate).sum()

    height = assert_peak(fitted, log_likelihood, 3) + np.sum(counts * np.log(chances))
    assert (fitted.profiles, fitted.log_likelihood) == (("Light", "heavy"), pytest.approx(height))
    np.testing.assert_allclose(fitted["transition"].value, chances)
    errors = np.sqrt(chances * (1 - chances) / counts.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(fitted["transition"].error, errors)
    wilson = stats.binomtest(counts[0, 1], counts[0].sum()).proportion_ci(method="wilson")
    assert np.array(fitted.interval("transition"))[:, 0, 1] == pytest.approx(tuple(wilson))


def test_profiles_and_levels_that_are_seen_now_and_then():
    data = drawn(CHAIN, 200, 30)
    sparse = fit(**{key: part[:, ::3] for key, part in data.items()})
    gaps = np.abs(sparse["transition"].value - CHAIN["transition"])
    assert np.all(gaps < 3 * sparse["transition"].error)
    assert sparse["shape"].value / sparse["rate"].value == pytest.approx([1, 4], rel=0.06)
    assert "not known at every unit of time" in sparse.notes[0]
    logged = fit(**data | {"level": np.where(np.arange(31) % 3, np.nan, data["level"])})
    assert np.all(np.abs(logged["shape"].value - CHAIN["shape"]) < 3 * logged["shape"].error)
    assert logged.notes == ()


@pytest.mark.parametrize(
    ("truth", "flag", "option"),
    [
        (GAMMA | {"exponent": 1.4}, "--trend", {"trend": True}),
        (GAMMA | {"rate_variation": 0.4}, "--varying-units", {"varying_units": True}),
        (
            {"mean": 1.0, "shape": 0.2},
            "--process inverse-gaussian",
            {"process": "inverse-gaussian"},
        ),
    ],
)
def test_a_warning_names_the_flag_that_answers_it_and_that_ranks_first(truth, flag, option):
    data = drawn(truth, 30, 10, seed=1)
    plain, answered = fit(**data, compare=True), fit(**data, **option)
    assert flag in " ".join(plain.notes)
    assert answered.notes == ()
    assert flag in plain.candidates[0]["options"]
    assert answered.aic == pytest.approx(
        next(
            one["aic"]
            for one in plain.candidates
            if one["options"].removeprefix("--process gamma ") == flag
        )
    )


def test_noise_that_leaves_no_decrease_is_noticed():
    data = drawn({"shape": 200.0, "rate": 20.0, "noise": 0.6}, 30, 15)
    assert "Add --noise" in " ".join(fit(**data).notes)


def test_the_band_holds_its_share_of_varying_paths():
    data = drawn(GAMMA | {"exponent": 1.3, "rate_variation": 0.3}, 400, 4)
    fitted = fit(
        time=data["time"], level=-data["level"], trend=True, varying_units=True, falling=True
    )
    band = fitted.plot(ax=Figure().subplots()).collections[0].get_paths()[0]
    inside = band.contains_points(np.c_[data["time"][:, 3], -data["level"][:, 3]])
    assert stats.binomtest(int(inside.sum()), 400, 0.95).pvalue > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process": "levy"}, "unknown process"),
        ({"process": "inverse-gaussian", "trend": True}, "--trend needs --process gamma"),
        ({"varying_units": True}, "one unit cannot give rate_variation"),
        ({"varying_units": True, "resolution": 0.1}, "needs --noise too"),
        ({"noise": 0.1}, "noise = 0.1 must be True or False"),
        ({"noise": True, "decreases": "skip"}, "--decreases skip does not go with --noise"),
        ({"noise": True, "level": [0, 1, 1, 3, 4, 6]}, "do not determine noise.*--resolution"),
        ({"noise": True, "level": [0.3, 0.7, 2.3, 2.7, 4.3, 4.7]}, "do not determine shape"),
        ({"trend": True, "time": np.arange(6) - 1}, "index 0: the time is before 0"),
        ({"trend": True, "level": np.arange(6.0) ** 2}, "do not determine shape"),
        ({"trend": True, "time": [0, 1, 2], "level": [0, 1, 3]}, "2 increments cannot give 3"),
        ({"from_zero": True, "level": np.arange(6) ** 2 + 1}, "level at time 0 is not 0"),
        ({"profile": list("aaaaaa")}, "from 2 to 12 profiles"),
        ({"profile": list("aaaaab")}, "no row follows one in the profile 'b'"),
        ({"profile": ["", *"ababa"]}, "index 0: the profile is missing"),
        ({"profile": list("aabbaa"), "time": np.arange(6) / 10}, "Count time in a smaller unit"),
        ({"status": [1] * 6}, "--status is for lives"),
    ],
)
def test_what_cannot_be_fitted_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fit(**{"time": np.arange(6), "level": [0, 1, 3, 3.5, 6, 7]} | options)
