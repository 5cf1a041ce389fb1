"""`renewal forecast`: its table, its JSON and its files."""

import pytest

from renewal.cli.studies import load_study

CELLS = "cycle,$A$,B,C\n0,100,101,99\n50,97,99,91\n100,95.5,98.2,85\n150,91,96,79.5\n"
LINE = "forecast cells.csv --falling --failure-level 80"


@pytest.fixture
def run(command_line, tmp_path):
    (tmp_path / "cells.csv").write_text(CELLS)
    return command_line


def test_json_and_a_saved_fit(run):
    found = run(f"{LINE} --varying-units --within 100 --save fit.json --json")
    failed, first, second = found["units"]
    assert [one["unit"] for one in found["units"]] == ["C", "$A$", "B"]
    assert (failed["failed"], failed["time"], failed["level"]) == (True, 150, 79.5)
    assert failed["results"]["mean_remaining_life"] == {"value": 0, "error": 0, "interval": [0, 0]}
    chances = [one["results"]["failure_probability"]["value"] for one in found["units"]]
    assert 1 == chances[0] > chances[1] > chances[2] > 0
    for result in (*first["results"].values(), *second["results"].values()):
        assert result["interval"][0] < result["value"] < result["interval"][1]
    again = run("forecast cells.csv --failure-level 80 --within 100 --fit fit.json --json")
    assert again["units"] == found["units"]


def test_table_and_files(run, tmp_path):
    lines = run(f"{LINE} --csv left.csv --plot left.svg").splitlines()
    assert lines[1].split() == ["C", "150", "79.5", "failed"]
    assert (tmp_path / "left.csv").read_text().startswith("unit,time,level,failed,mean_remaining")
    assert "$A$" in (tmp_path / "left.svg").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("forecast cells.csv --failure-level 80", "add --falling"),
        (f"{LINE} --within -1", "within = -1.0"),
        (f"{LINE} --csv cells.csv", "it is an input"),
        (f"{LINE} --fit cells.csv", "not a saved fit"),
    ],
)
def test_bad_input_writes_nothing(run, tmp_path, line, message):
    assert message in run(line, status=2)
    assert [path.read_text() for path in tmp_path.iterdir()] == [CELLS]


DATED = "tag,date,by,thickness\n" + "".join(
    f"{tag},{2020 + year}-03-15,{'JM' if year % 3 else 'AK'},{level}\n"
    for tag, levels in {"A": (9.5, 9.1, 8.9, 8.2), "B": (9.5, 9.2, 8.6, 8.5)}.items()
    for year, level in enumerate(levels)
)


def test_a_falling_measure_under_unknown_headings_is_named(run, tmp_path):
    (tmp_path / "dated.csv").write_text(DATED)
    assert "add --falling" in run("forecast dated.csv --failure-level 6", status=2)


def test_dates_count_in_the_unit_of_a_saved_fit(run, tmp_path):
    (tmp_path / "dated.csv").write_text(DATED)
    line = "forecast dated.csv --failure-level 6"
    found = run(f"{line} --falling --trend --time-unit years --save fit.json --json")
    assert run(f"{line} --fit fit.json --json")["units"] == found["units"]
    assert "Lives count in years" in run(f"{line} --fit fit.json")
    years, days = (
        one["units"][0]["results"]["median_remaining_life"]["value"]
        for one in (found, run(f"{line} --fit fit.json --time-unit days --json"))
    )
    assert days == pytest.approx(365.25 * years)
    run("fit dated.csv --falling --time-unit years --save fit.json")
    fits = load_study("inspection", [f"wear.fit={tmp_path / 'fit.json'}", "levels=wear"]).fit
    assert "times are in years" in fits.notes[-1]
    assert fits.gauges[0].new_level == 9.5


def test_a_plan_from_readings_and_one_from_lives(run, tmp_path):
    (tmp_path / "dated.csv").write_text(DATED)
    keys = "--set failure_level=6 --set threshold=7.5 --set period=1 --set time=3"
    line = f"forecast dated.csv --falling --time-unit years --policy inspection {keys}"
    assert "must say what failure_level" in run(line, status=2)
    found = run(
        f"{line} --set levels=readings --now 2023-06-01 --until 2027-06-01 --plot plan.svg --json"
    )
    assert found["fleet"]["inspections"]["value"] == pytest.approx(6)
    assert found["fleet"]["cost_quantile_95"]["value"] > found["fleet"]["cost"]["value"]
    assert found["units"][0]["results"]["median_remaining_life"]["date"] > "2024"
    assert (
        found["failure_level"] == 6 and "chance to fail by" in (tmp_path / "plan.svg").read_text()
    )

    (tmp_path / "lives.csv").write_text("age,censored\n3,0\n5,0\n8,1\n8,1\n")
    found = run("forecast lives.csv --law exponential --within 12 --json")
    assert found["expected_failures"]["value"] == pytest.approx(2 * (1 - 1 / 2.718282), rel=1e-5)
    assert "with no action" in run("forecast lives.csv --law exponential --within 12")
