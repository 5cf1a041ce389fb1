import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from renewal import InputError, Result, Results, solve, sweep
from renewal.display import Table, format_value, picture
from tests.toy_model import Decay


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.123456789, 2e-4, "0.12346"),
        (0.5, 1e-3, "0.5000"),
        (1234.5678, 300, "1235"),
        (1.23456e-12, 1e-15, "1.2346e-12"),
        (1 / 3, 1e-17, "0.3333333333"),
        (7, 0, "7"),
        (-0.0, 0, "0"),
        (np.inf, 0, "inf"),
        (np.nan, np.inf, "nan"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert format_value(value, error) == text


def test_html_escapes_cells():
    assert "&lt;b&gt;" in Table(["name"], [["<b>"]])._repr_html_()


def test_a_solution_shows_its_times_and_notes():
    solution = solve(Decay(rate=0, time=[1, 2, 3]))
    for text in (repr(solution), solution._repr_html_()):
        assert "reliability at 3" in text
        assert "log_rate: the rate is 0" in text
    frame = solution.to_frame()
    assert frame.loc["reliability", "time"].tolist() == [1, 2, 3]
    assert frame.loc["mttf", "value"] == np.inf
    assert solution.to_arrays()["reliability_error"].shape == (3,)


def test_a_solution_is_written_with_every_digit(tmp_path):
    solution = solve(Decay(time=[1, 2, 3]))
    solution.to_csv(tmp_path / "solution.csv")
    lines = (tmp_path / "solution.csv").read_text().splitlines()
    value, error = (float(part[2]) for part in solution["reliability"])
    assert lines[0] == "result,time,value,error"
    assert f"reliability,3.0,{value},{error}" in lines


def test_results_are_compared_by_name():
    ours = Results({"a": Result([1.0, 2.0], 0.5), "b": Result(np.inf, 0.0), "c": Result(3.0, 0.0)})
    theirs = Results({"c": Result(4.0, 0), "b": Result(np.inf, 0), "a": Result([4.0, 1.0], 1.5)})
    frame = ours.compare(theirs)
    assert frame.index.tolist() == ["a", "a", "b", "c"]
    assert frame.distance.tolist() == [1.5, 0.5, 0, np.inf]


def test_what_cannot_be_compared():
    solution = solve(Decay(time=2))
    for other, reason in [
        (3.0, "must be results"),
        (Results({"cots": Result(1.0, 0.0)}), "no result is in both"),
        (Results({"cost": Result(np.ones(2), 0.0)}), "has shape"),
        (solve(Decay(time=3)), "different times"),
    ]:
        with pytest.raises(InputError, match=reason):
            solution.compare(other)


def test_a_missed_tolerance_is_shown():
    assert "tolerance was missed" in repr(solve(Decay(time=2, noise=0.1), strict=False))


def test_results_print_under_transformations():
    seen = []

    def traced(x):
        seen.append(repr(Results({"cost": Result(x, 0.0)})))
        return Results({"cost": Result(x, 0.0)})

    assert "cost[1]" in repr(jax.vmap(traced)(np.arange(2.0)))
    assert "cost" in seen[0]


def test_a_long_sweep_prints_its_ends():
    lines = repr(sweep(Decay(time=2), {"rate": np.linspace(0.01, 1, 100)})).splitlines()
    assert len(lines) < 30
    assert lines[-1].split()[:2] == ["1", "0.1353352832"]


def test_a_solution_is_drawn_from_time_zero(ax):
    assert solve(Decay(time=2)).plot("reliability", ax=ax) is ax
    times, values = ax.lines[0].get_data()
    assert (times[0], times[-1], ax.get_xlabel()) == (0, 2, "time")
    np.testing.assert_allclose(values, np.exp(-0.5 * times))


def test_without_a_time_the_values_are_drawn_on_a_new_figure():
    ax = solve(Decay(rate=0)).plot()
    assert [tick.get_text() for tick in ax.get_yticklabels()] == [
        "mean time to failure = inf",
        "cost = 0",
    ]
    pyplot.close(ax.figure)


def test_a_sweep_draws_a_curve_for_each_word(ax):
    found = sweep(Decay(time=2), {"speed": ["plain", "double"], "rate": [3, 1, 2]})
    found.plot("cost", ax=ax)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[5, 10, 15], [10, 20, 30]]
    assert ax.get_legend().get_texts()[1].get_text() == "speed = double"
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()


def test_a_sweep_over_two_keys_draws_a_map(ax):
    rates, times = np.linspace(0.1, 1, 8), np.linspace(2, 0, 7)
    sweep(Decay(time=2), {"rate": rates, "units": [1], "time": times}).plot(ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("rate", "time")
    np.testing.assert_allclose(ax.collections[0].get_array(), np.exp(-np.outer(times[::-1], rates)))


def test_a_chart_owns_up_to_failed_points(ax):
    sweep(Decay(time=2), {"rate": [-1, 1, 2]}).plot(ax=ax)
    assert ax.get_title("right") == "1 of 3 points failed"


def test_what_cannot_be_drawn(ax):
    found = sweep(Decay(time=2), {"rate": [1, 2], "time": [1, 2], "units": [1, 2]})
    with pytest.raises(InputError, match="one or two keys"):
        found.plot(ax=ax)
    for results in (found, solve(Decay(time=2)), Results({"cost": Result(1.0, 0.0)})):
        with pytest.raises(InputError, match="unknown result"):
            results.plot("cots", ax=ax)


def test_an_interrupted_picture_leaves_the_old_one(tmp_path):
    (path := tmp_path / "old.png").write_text("old")
    with pytest.raises(KeyboardInterrupt), picture(path):
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_optional_libraries_load_only_when_used():
    code = (
        "import sys, renewal, renewal._results._charts; renewal.sweep; "
        "print({'matplotlib', 'pandas', 'dask', 'distributed'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_lone_value_is_drawn_from_zero(ax):
    low, high = Results({"cost": Result(3.0, 1e-15)}).plot(ax=ax).get_xlim()
    assert low <= 0 < 3 < high


def test_a_list_of_starts_gets_panels_only_for_what_depends_on_it(tmp_path):
    class Fleet(Results):
        model = SimpleNamespace(start=np.arange(3.0), quantities=tuple)

    found = Fleet({"cost": Result(np.ones(3), np.zeros(3)), "mttf": Result(1.0, 0.0)})
    found._save_plot(tmp_path / "fleet.svg")
    assert (tmp_path / "fleet.svg").read_text().count('id="axes_') == 1
