"""A column gets its role by one rule. Otherwise the command stops, and shows lines that work."""

import json
import shlex

import numpy as np
import pytest

from renewal import InputError
from renewal.cli import main
from renewal.models import fit, forecast

HOURS = [1480, 850, 2950, 2300, 3400, 5000, 4100]
FAILED = np.array([True, True, False, True, True, False, False])
COUNTS = [4, 19, 7, 52, 2, 30, 11]
NAMES = [f"P-{at}" for at in range(7)]
STATUS = np.where(FAILED, "F", "S")
SMALL = [3, 5, 7, 4, 6, 3, 5]
YEARS = [2015, 2016, 2017, 2015, 2018, 2016, 2017]
DATES = [f"{year}-03-01" for year in YEARS]
# The rate of an exponential law is the failures over the total time.
RATE = FAILED.sum() / sum(HOURS)
GROUPED = FAILED @ COUNTS / np.dot(HOURS, COUNTS)
LISTS = [1480, 850, 2300, 3400], [2950, 5000, 4100, ""]

TIMES = [0, 100, 250, 400] * 3
WEAR = [0, 0.5, 1.9, 2.2, 0, 0.8, 1.1, 2.9, 0, 0.3, 1.4, 1.8]
PUMPS = np.repeat(["A", "B", "C"], 4)
RISING = [60.1 + at % 4 * 3.3 + at**2 / 90 for at in range(12)]
SHAPE = float(fit(unit=PUMPS, time=TIMES, level=WEAR)["shape"].value)


def told(yes, no):
    return np.where(FAILED, yes, no)


@pytest.fixture
def run(tmp_path, capsys):
    """The first estimate from a table; or else the message, and that from each line it shows."""
    path = tmp_path / "my data.csv"

    def estimate(arguments):
        status, (out, err) = main(arguments), capsys.readouterr()
        assert status in (0, 2), err
        return err if status else next(iter(json.loads(out)["results"].values()))["value"]

    def command(header, *columns, options="", separator=","):
        rows = [header.split(","), *zip(*columns, strict=True)]
        path.write_text("\n".join(separator.join(map(str, row)) for row in rows))
        found = estimate(["fit", str(path), "--json", *shlex.split(options)])
        if not isinstance(found, str):
            return found
        lines = [shlex.split(line) for line in found.splitlines() if line.startswith("    renewal")]
        pasted = [estimate(line[1:]) for line in lines]
        # A line with the wrong reading may still give data that determine no fit.
        assert all("not determine" in one for one in pasted if isinstance(one, str))
        return found, pasted

    return command


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Name,Site,Hours,Status,Remark", [NAMES, "NSNSNSN", HOURS, STATUS, told("", "running")]),
        ("Motor,Hours,Status,Frequency (Hz)", [NAMES, HOURS, STATUS, [50, 60] * 3 + [50]]),
        ("Truck,Year of make,Miles,Status", [NAMES, YEARS, HOURS, STATUS]),
        ("Asset,Start year,Age (h),Status", [NAMES, YEARS, HOURS, STATUS]),
        ("Asset,Installed,Time to failure,Event", [NAMES, DATES, HOURS, 1 * FAILED]),
        ("Hours,Event,Celsius", [[f"{one}." for one in HOURS], STATUS, SMALL]),
        ("Hours,Event,Celsius", [[f"{one}h" for one in HOURS], STATUS, SMALL]),
        ("No.,Laufleistung,Befund", [range(1, 8), HOURS, told("failed", "suspended")]),
        (
            "Pump,Hours,Status,Druck (bar),Stufe",
            [NAMES, HOURS, STATUS, COUNTS, [1.5, 2.5] * 3 + [2.5]],
        ),
        ("Kennung,Hours,Status", [[f"1{at}-P-2A" for at in range(7)], HOURS, STATUS]),
        ("Seriennummer,Hours,Status", [480_011 + 137 * np.arange(7), HOURS, STATUS]),
        ("Pump,TBF,Status", ["AABBACC", HOURS, STATUS]),
        ("Failure times,Suspensions", LISTS),
        ("Censored (h),Failed (h)", LISTS[::-1]),
    ],
)
def test_lives_that_need_no_option(run, header, columns):
    assert run(header, *columns, options="--law exponential") == pytest.approx(RATE)


@pytest.mark.parametrize(
    ("header", "columns", "option", "rate"),
    [
        ("Hours,Status,Number", [HOURS, STATUS, COUNTS], "--count", GROUPED),
        ("Hours,Status,Units", [HOURS, STATUS, COUNTS], "--count", GROUPED),
        ("Hours,Status,Stückzahl", [HOURS, STATUS, COUNTS], "--count", GROUPED),
        ("x,n,Status", [HOURS, COUNTS, STATUS], "--time", GROUPED),
        ("Hours,Mode", [HOURS, told("Wear", "Suspended")], "--status", RATE),
        ("Hours,Befund", [HOURS, told("defekt", "läuft")], "--status", RATE),
        ("Hours,Cause", [HOURS, told("seal", "")], "--status", RATE),
        ("Hours,Remark", [HOURS, told("", "in use")], "--status", RATE),
        ("Hours,Operator", [HOURS, told("broke", "fine")], "--status", RATE),
        ("Hours,Operator", [HOURS, STATUS], "--status", RATE),
        ("Hours,Operator", [HOURS, 1 * FAILED], "--status", RATE),
        ("Hours,Condition", [HOURS, 1 * ~FAILED], "--failed", RATE),
        ("Hours,State", [HOURS, 1 * ~FAILED], "--failed", RATE),
        ("Hours,Result", [HOURS, told("no", "yes")], "--failed", RATE),
        ("Hours,d", [HOURS, told(10, 20)], "--status", RATE),
        ("Hours,Status", [HOURS, told("Failed - seal", "Suspended (sold)")], "--failed", RATE),
        ("Pump,MTBF,Repair time,Status", [NAMES, HOURS, SMALL, STATUS], "--time", RATE),
        ("Belt age,Survival,Status", [SMALL, HOURS, STATUS], "--time", RATE),
        ("Betrieb,Dicke,Status", [[f"ca. {one}" for one in SMALL], HOURS, STATUS], "--time", RATE),
        ("Pump,Uptime,Duration,Status", [NAMES, HOURS, SMALL, STATUS], "--time", RATE),
        ("Hours,Laufleistung,Status", [np.add(COUNTS, 0.5), HOURS, STATUS], "--time", RATE),
        ("Duration,Number of turns,Status", [COUNTS, HOURS, STATUS], "--time", RATE),
        ("Hours,Failures", [HOURS, COUNTS], "--count", sum(COUNTS) / np.dot(HOURS, COUNTS)),
        ("Entry,Hours,Status", [range(1, 8), HOURS, STATUS], "--entry", RATE),
        ("Hours,Status,No.", [HOURS, STATUS, COUNTS], "--count", GROUPED),
        ("Hours,Start,Status", [HOURS, SMALL, STATUS], "--entry", RATE),
        ("from,to,status", [SMALL, HOURS, STATUS], "--lower from --upper to", RATE),
        ("Defekt,Intakt", LISTS, "--time Defekt,Intakt", RATE),
        ("Hours,Suspensions", LISTS, "--time Hours,Suspensions", RATE),
        (
            "Engine,Hours,Status",
            ["AAABBBC", [850, 1480, 2950, 2300, 3400, 5000, 4100], STATUS],
            "repairs",
            RATE,
        ),
        ("Lok,Hours,Status", ["AAABBBC", HOURS, STATUS], "repairs", RATE),
    ],
)
def test_lives_that_are_asked_about(run, header, columns, option, rate):
    message, pasted = run(header, *columns, options="--law exponential")
    assert option in message
    assert pytest.approx(rate) in pasted


@pytest.mark.parametrize(
    ("header", "columns", "cause"),
    [
        ("years,event", [HOURS, told(-1, 1)], "Write the status in words"),
        ("years,Type", [HOURS, told("Interval censored", "Right censored")], "age is not known"),
        ("Hours,Failures,Suspensions", [HOURS, COUNTS, SMALL], "may count failures"),
        ("Installed,Removed,Celsius", [DATES, DATES, SMALL], "a failure at time 0"),
        ("Hours,Event,Celsius", [["soon"] * 7, STATUS, SMALL], "'soon' is not a number"),
        ("Life,Unit", [HOURS, told("h", "days")], "different units"),
        ("Pump,Hours", [[*NAMES, "All pumps"], [*HOURS, sum(HOURS)]], "row 9 holds the sum"),
        ("Pump,Hours", [[*NAMES, ""], [*HOURS, 2869]], "row 9 holds the mean"),
        ("Hours", [[*HOURS, "5000+"]], "'5000+' is not a number"),
    ],
)
def test_lives_that_no_option_can_fit(run, header, columns, cause):
    message, pasted = run(header, *columns, options="--law exponential")
    assert cause in message and not pasted


@pytest.mark.parametrize("heading", ["Befund", "Remark", "Operator"])
def test_remarks_that_all_differ_may_tell_the_status(run, heading):
    remarks = [
        "seized",
        "leak at the seal",
        "fine so far",
        "burnt",
        "shaft broke",
        "sold",
        "in use",
    ]
    message, _ = run(f"{heading},Hours", remarks, HOURS, options="--law exponential")
    assert "could hold the status" in message


def test_python_gets_the_keyword():
    with pytest.raises(InputError, match=r"(?s)count='n'.*count='none'"):
        fit({"time": HOURS, "n": COUNTS}, law="exponential")


def test_a_single_column_keeps_its_heading(run):
    halves = [f"{one},5" for one in HOURS]
    for options in ("--law exponential", "--law exponential --time 'Life (h)'"):
        assert run("Life (h)", halves, options=options) == pytest.approx(7 / (sum(HOURS) + 3.5))


@pytest.mark.parametrize("least", [850, 1850])
@pytest.mark.parametrize("header", ["Stunden", "Stunden,Status"])
def test_points_that_could_be_thousands(run, header, least):
    hours = [least, *HOURS[2:], 1480]
    columns = [[f"{one:,}".replace(",", ".") for one in hours], "F" * 7][: header.count(",") + 1]
    message, pasted = run(header, *columns, options="--law exponential", separator="\t")
    assert "thousands" in message and pytest.approx(7 / sum(hours)) in pasted


def test_tabs_that_only_align(run):
    modes = told("Seal\t", "Censored")
    found = run(
        ",Miles,Mode\t,Event",
        [""] * 7,
        HOURS,
        modes,
        STATUS,
        options="--law exponential",
        separator="\t",
    )
    assert found == pytest.approx(RATE)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        (
            "Pump,Site,Hours,Wear (mm),Temperature,Remark",
            [PUMPS, "N" * 8 + "S" * 4, TIMES, WEAR, RISING, ["ok", ""] * 6],
        ),
        ("Kompressor,Betrieb,Spiel", [PUMPS, TIMES, WEAR]),
        ("Unit,Hours,Wear,Feuchte", [PUMPS, TIMES, WEAR, [5, 1, 9, 2, 7, 4, 8, 6, 3, 12, 10, 0]]),
        ("Unit,Hours,Oil level", [PUMPS, TIMES, WEAR]),
        ("Hours,Nummer,Wear", [TIMES, np.repeat([7, 8, 9], 4), WEAR]),
    ],
)
def test_readings_that_need_no_option(run, header, columns):
    assert run(header, *columns) == pytest.approx(SHAPE)


@pytest.mark.parametrize(
    ("header", "columns", "option"),
    [
        ("Unit,Hours,Vibration,Oil level", [PUMPS, TIMES, WEAR, RISING], "--level"),
        ("Unit,Hours,Spiel,Coolant reading", [PUMPS, TIMES, WEAR, RISING], "--level"),
        ("Unit,Hours,Spiel,Value", [PUMPS, TIMES, WEAR, RISING], "--level"),
        ("Unit,Hours,Spiel,Level", [PUMPS, TIMES, WEAR, RISING], "--level"),
        ("Unit,Hours,Wear,Arbeit", [PUMPS, TIMES, WEAR, ["", "", "Tausch", ""] * 3], "--replaced"),
        ("Unit,Betrieb,Repair time,Wear", [PUMPS, TIMES, RISING, WEAR], "--time"),
        ("c,b,a", [WEAR, TIMES, np.repeat([7, 8, 9], 4)], "--time"),
        (
            "Unit,Hours,Wear,Remark",
            [PUMPS, TIMES, WEAR, ["filter changed"] + [""] * 11],
            "--replaced",
        ),
    ],
)
def test_readings_that_are_asked_about(run, header, columns, option):
    message, pasted = run(header, *columns)
    assert option in message and pytest.approx(SHAPE) in pasted


def test_series_under_unrelated_words_may_be_measures(run):
    paths = [WEAR[:4], WEAR[4:8], WEAR[8:]]
    message, pasted = run("Hours,Flow,Power,Noise", TIMES[:4], *paths)
    alone = float(fit(time=TIMES[:4], level=paths[0])["shape"].value)
    assert "--level Flow" in message and pasted[:2] == pytest.approx([SHAPE, alone])
    assert run("Hours,North pump,South pump,P3", TIMES[:4], *paths) == pytest.approx(SHAPE)
    assert run("Hours,Ann,Bea,Cleo,Dot", TIMES[:4], *paths, paths[0]) > 0
    assert "--level" in run("Hours,Flow,Power,Noise,Heat", TIMES[:4], *paths, RISING[:4])[0]


def test_an_answer_includes_those_to_the_next_questions(run):
    message, pasted = run("Unit,Hours,Rest,Spiel", PUMPS, TIMES, 9 - np.array(WEAR), RISING)
    assert "--json --falling --level Rest" in message and pytest.approx(SHAPE) in pasted


@pytest.mark.parametrize(
    "events",
    [
        {4: "Replaced", 8: "Repaired"},
        {3: "Replaced", 7: "replaced"},
        {3: "Failed", 4: "Replaced", 7: "Overhaul"},
        {3: "Failed", 7: "Failed", 11: "Failed"},
    ],
)
@pytest.mark.parametrize("usual", ["", "Inspection"])
def test_a_column_of_events(run, events, usual):
    """The three paths, one after the other on one pump."""
    hours = np.array(TIMES) + np.repeat([0, 400, 900], 4)
    column = [events.get(at, usual) for at in range(12)]
    assert run("Hours,Wear,Event", hours, WEAR, column) == pytest.approx(SHAPE)
    assert run("Hours,Wear,Log", hours, WEAR, column, options="--replaced Log") == pytest.approx(
        SHAPE
    )


def test_events_that_are_not_known_are_asked_about(run):
    hours = np.array(TIMES) + np.repeat([0, 500, 1000], 4)
    events = ["", "Greased", "", "", "Bearing replaced", "", "", "", "Replaced", "", "", ""]
    message, pasted = run("Hours,Wear,Event", hours, WEAR, events)
    assert "'Greased'" in message and pasted[0] == pytest.approx(SHAPE)


def test_a_unit_that_failed_at_its_last_reading_gets_no_forecast():
    data = {"unit": PUMPS, "time": TIMES, "level": WEAR, "event": ["", "", "", "Failed"] + [""] * 8}
    assert sorted(forecast(data, failure_level=5).units) == ["B", "C"]


def test_a_tilde_in_the_paths_of_a_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "lives.csv").write_text("hours\n3\n5\n8\n")
    line = ["fit", "~/lives.csv", "--law", "exponential", "--save"]
    assert main([*line, "~/fit.json"]) == 0 and (tmp_path / "fit.json").exists()
    assert main([*line, "~/lives.csv"]) == 2
    assert main([*line, "~/a.png", "--plot", str(tmp_path / "a.png")]) == 2
    assert "two names" in capsys.readouterr().err
