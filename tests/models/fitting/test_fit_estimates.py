"""The estimates, against likelihoods written here from SciPy's gamma law."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from renewal import InputError
from renewal.models import fit
from renewal.models.fitting._wear._censored import chance_up_to, log_chance


def simulate(rng, shape=2.0, rate=1.0, units=15, readings=10):
    time = rng.choice([0.5, 1.0, 1.5], (units, readings + 1)).cumsum(1)
    gains = rng.gamma(shape * np.diff(time), 1 / rate)
    return time, np.c_[rng.uniform(0, 5, units), gains].cumsum(1)


def information(log_likelihood, point, share):
    steps = np.diag(share * point)
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    differences = [
        [-sum(i * j * log_likelihood(point + i * a + j * b) for i, j in corners) for b in steps]
        for a in steps
    ]
    return np.array(differences) / (4 * share**2 * np.outer(point, point))


def assert_maximum(fitted, log_likelihood):
    point = np.array([fitted["shape"].value, fitted["rate"].value])
    assert fitted.log_likelihood == pytest.approx(log_likelihood(point), rel=1e-8)
    found = optimize.minimize(
        lambda logs: -log_likelihood(point * np.exp(logs)),
        [0.05, 0.02],
        method="Nelder-Mead",
        options={"xatol": 1e-6, "fatol": 1e-9},
    )
    assert np.abs(found.x).max() < 1e-4
    expected = information(log_likelihood, point, 1e-4)
    np.testing.assert_allclose(np.linalg.inv(fitted.covariance), expected, rtol=1e-4)
    errors = [fitted["shape"].error, fitted["rate"].error]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(fitted.covariance)))


@pytest.mark.parametrize(("shape", "rate"), [(0.6, 1e-3), (2, 1), (40, 300), (3000, 5)])
def test_maximum_and_observed_information(shape, rate):
    time, level = simulate(np.random.default_rng(0), shape, rate)

    def log_likelihood(point):
        return stats.gamma.logpdf(np.diff(level), point[0] * np.diff(time), 0, 1 / point[1]).sum()

    assert_maximum(fit(time=time, level=level), log_likelihood)


def test_even_times_give_the_fit_of_a_gamma_law():
    gains = np.random.default_rng(1).gamma(0.4, 2.0, 50)
    shape, _, scale = stats.gamma.fit(gains, floc=0)
    fitted = fit(time=3 * np.arange(51), level=np.append(0, gains.cumsum()))
    assert fitted["shape"].value == pytest.approx(shape / 3, rel=1e-6)
    assert fitted["rate"].value == pytest.approx(1 / scale, rel=1e-6)


@pytest.mark.parametrize("resolution", [None, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_origin_order_and_units_of_measure_do_not_matter(seed, resolution):
    rng = np.random.default_rng(seed)
    time, level = simulate(rng)
    level = np.round(level / resolution) * resolution if resolution else level
    per_time, per_level = 10 ** rng.uniform(-6, 6, 2)
    order = rng.permutation(time.size)
    first = fit(time=time, level=level, resolution=resolution)
    second = fit(
        unit=np.repeat(np.arange(15), 11)[order],
        time=(per_time * (time - 100)).ravel()[order],
        level=(per_level * (level - 7)).ravel()[order],
        resolution=resolution and resolution * per_level,
    )
    np.testing.assert_allclose(np.multiply(second["shape"], per_time), first["shape"], rtol=1e-5)
    np.testing.assert_allclose(np.multiply(second["rate"], per_level), first["rate"], rtol=1e-5)


def chance_of_record(shape, rate, record, step):
    """The mean, over the start's place between two marks, of the chance to end at this mark."""

    def given(place):
        ends = rate * (record + step * (np.array([0.0, 1.0]) - place))
        tail = stats.gamma.sf if rate * record > shape else stats.gamma.cdf
        return abs(np.diff(tail(ends, shape))[0])

    return integrate.quad(given, 0, 1, epsabs=0, epsrel=1e-10)[0]


@pytest.mark.parametrize("shape", [0.02, 1.0, 7.0, 300.0])
@pytest.mark.parametrize("step", [0.003, 0.08, 2.0])
def test_chance_of_a_record(shape, step):
    records = step * np.unique(
        np.r_[0, 1, 2, 19, 21, np.round(np.array([0.7, 1, 2]) * shape / step)]
    )
    expected = np.array([chance_of_record(shape, 1.0, record, step) for record in records])
    found = log_chance(np.full(records.size, shape), records, step)
    seen = expected > 1e-250
    np.testing.assert_allclose(found[seen], np.log(expected[seen]), atol=1e-7)
    assert np.all(found[~seen] < -500)
    every = step * np.arange(40)
    shapes = np.full(40, shape)
    sums = np.exp(log_chance(shapes, every, step)).cumsum()
    np.testing.assert_allclose(chance_up_to(shapes, every, step), sums, atol=1e-9)


def test_zeros_are_censored():
    nodes, weights = np.polynomial.legendre.leggauss(400)

    def log_likelihood(point):
        edges = np.array([0.1, 0.0, 0.2])[:, None] - 0.1 * (nodes + 1) / 2
        law = stats.gamma(point[0], scale=1 / point[1])
        return np.log((law.cdf(edges + 0.1) - law.cdf(edges)) @ weights / 2).sum()

    fitted = fit(time=[0, 1, 2, 3], level=[0, 0.1, 0.1, 0.3], resolution=0.1)
    assert_maximum(fitted, log_likelihood)
    assert "1 of them read 0" in fitted.reading[-1]


def test_a_fine_gauge_changes_nothing():
    time, level = simulate(np.random.default_rng(2))
    exact, fine = (fit(time=time, level=level.round(9), resolution=r) for r in (None, 1e-9))
    assert fine["shape"].value == pytest.approx(exact["shape"].value, rel=1e-4)
    np.testing.assert_allclose(fine.covariance, exact.covariance, rtol=1e-3)


@pytest.mark.parametrize(("shape", "resolution"), [(2.0, 2.0), (0.2, 0.1), (0.5, 1.0)])
def test_a_coarse_gauge_leaves_no_bias(shape, resolution):
    time, level = simulate(np.random.default_rng(3), shape, units=2000)
    level = np.floor((level + np.random.default_rng(4).uniform(0, 2, (2000, 1))) / resolution)
    fitted = fit(time=time, level=level * resolution, resolution=resolution)
    assert abs(fitted["shape"].value - shape) < 3.5 * fitted["shape"].error
    assert abs(fitted["rate"].value - 1) < 3.5 * fitted["rate"].error
    assert fitted.notes == ()


def test_a_gauge_that_hides_all_variance():
    with pytest.raises(InputError, match="explains all the scatter"):
        fit(time=np.arange(7), level=[0, 1, 1, 2, 3, 3, 4], resolution=1)


def test_remedies_for_a_decrease():
    data = {"time": np.arange(7), "level": [0, 1, 3, 2, 2.5, 4, 4.5]}
    skipped, replaced = (fit(**data, decreases=remedy) for remedy in ("skip", "Replacement"))
    assert skipped["rate"] == fit(time=[0, 1, 3, 4, 5, 6], level=[0, 1, 2, 2.5, 4, 4.5])["rate"]
    assert replaced["rate"] == fit(**data, unit=list("AAABBBB"))["rate"]
    assert replaced["rate"] == fit(**data, replaced=np.arange(7) == 3)["rate"]
    assert "left out: 1 (unit '1', index 2)" in skipped.reading[0]
    assert "replacements: 1 (unit '1', index 3)" in replaced.reading[0]


def test_warnings_name_what_is_wrong():
    rng = np.random.default_rng(5)
    time, level = simulate(rng, shape=6)
    age = time - time[:, :1]

    def notes(time, level, **options):
        return " ".join(fit(time=time, level=level, **options).notes)

    assert notes(time, level) == ""
    assert "speeds up" in notes(age**0.6, level)
    assert "slows down" in notes(age**1.5, level)
    unlike = notes(time, level * rng.lognormal(0, 0.35, (15, 1)))
    assert "units differ" in unlike
    assert "speeds up" not in unlike
    assert "gamma law" in notes(np.arange(201), np.append(0, rng.choice([1, 5], 200).cumsum()))
    assert "not multiples" in notes(time, level, resolution=0.5)
    assert "only 10 increments" in notes(time[0], level[0])


@pytest.mark.parametrize("resolution", [None, 1.0])
def test_false_alarms_are_rare(resolution):
    rng = np.random.default_rng(6)
    alarms = 0
    for _ in range(200):
        time, level = simulate(rng)
        fitted = fit(time=time, level=level.round() if resolution else level, resolution=resolution)
        alarms += bool(fitted.notes)
    assert alarms <= stats.binom.isf(1e-3, 200, 3 * 0.005)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"resolution": 0}, "resolution = 0"),
        ({"resolution": np.nan}, "resolution = nan"),
        ({"confidence": 95}, "confidence = 95"),
        ({"decreases": "skp"}, "Did you mean 'skip'"),
        ({"time": [0, 1]}, r"time has shape \(2,\)"),
        ({"time": None}, "arrays for time and level"),
        ({"level": [[0, 1, 2], [0, 1]]}, "differ in length"),
        ({"level": [0, "worn", 2]}, "index 1: 'worn' is not a number"),
        ({"level": []}, "level has shape"),
        ({"level": [9, 7, 4, 0], "time": [0, 1, 2, 3]}, "give the loss"),
        ({"data": [1, 2, 3]}, "by keyword"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        fit(**{"time": [0, 1, 2], "level": [0, 1, 3]} | arguments)
