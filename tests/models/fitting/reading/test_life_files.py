"""Lives as people write them give the same fit, or a message that names the cause."""

import re

import numpy as np
import pandas as pd
import pytest

from renewal import InputError
from renewal.models import fit
from renewal.models.fitting._options import Options
from renewal.models.fitting._reading._lives import read_lives
from tests.models.fitting.test_fit_wear_forms import numbers

TIME, FAILED = [3.5, 5.25, 8.0, 9.5, 12.0, 12.0], [True, False, True, True, False, False]
CLEAN = fit(time=TIME, status=FAILED, law="weibull")


def written(tmp_path, heading, yes, no):
    rows = [
        f"U{n},{t},{yes if f else no}" for n, (t, f) in enumerate(zip(TIME, FAILED, strict=True))
    ]
    (path := tmp_path / "lives.csv").write_text("\n".join([f"unit,hours,{heading}", *rows]))
    return path


@pytest.mark.parametrize(
    ("heading", "yes", "no"),
    [
        ("event", "1.0", "0.0"),
        ("Status", "F", "S"),
        ("failed?", "Yes", "no"),
        ("remark", "failed", "suspended"),
        ("censored", "0", "1"),
        ("is_censored", "F", "T"),
        ("still running", "no", "yes"),
        ("censored", "failed", "censored"),
        ("not failed", "FALSE", "TRUE"),
    ],
)
def test_a_status_is_read_in_its_sense_and_that_is_said(tmp_path, heading, yes, no):
    fitted = fit(written(tmp_path, heading, yes, no), law="weibull")
    assert numbers(fitted) == pytest.approx(numbers(CLEAN))
    assert f"'{yes.lower().removesuffix('.0')}' as a failure" in " ".join(fitted.reading)


@pytest.mark.parametrize(
    ("heading", "yes", "no"),
    [
        ("censor", "1", "0"),
        ("flag", "0", "1"),
        ("status", "2", "1"),
        ("status (1 = censored)", "0", "1"),
        ("state", "burnt", "fine"),
    ],
)
def test_an_unclear_status_is_asked_about(tmp_path, heading, yes, no):
    path = written(tmp_path, heading, yes, no)
    with pytest.raises(InputError, match="failed="):
        fit(path, law="weibull")
    assert numbers(fit(path, law="weibull", failed=yes)) == pytest.approx(numbers(CLEAN))


@pytest.mark.parametrize(
    "text",
    [
        "3.5,1\n5.25,0\n8,1\n9.5,1\n12,0\n12,0",
        "Pumps\n\nStatus;Life (h)\nF;3,5\nS;5,25\nF;8\nF;9,5\nS;12\nS;12",
        "quantity,state,time to failure\n1,F,3.5\n1,S,5.25\n1,F,8\n1,F,9.5\n2,S,12",
        "id,age at entry,age,failed\n1,,3.5,1\n2,0,5.25,0\n3,0,8,1\n4,0,9.5,1\n5,0,12,0\n6,0,7,0\n"
        "7,7,12,0\n8,4,4,0",
    ],
)
def test_other_ways_to_write_the_same_lives(tmp_path, text):
    (tmp_path / "lives.csv").write_text(text)
    assert numbers(fit(tmp_path / "lives.csv", law="weibull")) == pytest.approx(numbers(CLEAN))


def test_a_workbook_a_frame_and_a_single_column(tmp_path):
    frame = pd.DataFrame({"life": TIME, "failed": FAILED})
    frame.to_excel(tmp_path / "lives.xlsx", index=False)
    for data in (frame, tmp_path / "lives.xlsx"):
        assert numbers(fit(data, law="weibull")) == pytest.approx(numbers(CLEAN))
    frame[["life"]].to_csv(tmp_path / "lives.csv", index=False)
    alone = fit(tmp_path / "lives.csv", law="exponential")
    assert alone["rate"].value == pytest.approx(1 / np.mean(TIME))
    assert "every unit is taken to have failed" in " ".join(alone.reading)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,event\n3,1\n-1,1", "row 3: the time is negative"),
        ("time,event\n3,1\n0,1", "row 3: a failure at time 0"),
        ("time,event\n3,1\n,1\n4,1", "row 3: the time is missing"),
        ("time,event\n3,1\n4,\n5,1", "row 3, column 2: the empty cell may or may not mark"),
        ("time,event\n3,1\nsoon,1\n5,1", "row 3, column 1: 'soon' is not a number"),
        ("time,event,entry\n3,1,0\n4,1,5", "row 3: the entry is after the time"),
        ("time,event,count\n3,1,1\n4,1,0.5", "row 3: the count is not whole"),
        ("unit,time,status\nA,NA,F\nB,4,F\nC,5,S", "row 2: the time is missing"),
        ("unit,time,status\nA,3,\nB,4,\nC,5,", "row 2, column 3: the empty cell gives no status"),
        ("time,event\n3,0\n4,0", "no unit failed"),
        ("time,event\n3,0\n4,1\n4,1", "do not determine the spread"),
        ("date,event\n2024-01-03,1\n2024-02-05,1", "life is an age"),
        ("unit,time,wear\nA,1,0.5\nA,2,0.7", "For readings of wear, leave out --law"),
        ("3.5,1,2.5\n4.5,0,1.5", "Say which with --time"),
    ],
)
def test_faulty_lives_are_named(tmp_path, text, message):
    (tmp_path / "lives.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        fit(tmp_path / "lives.csv", law="weibull")


def test_damaged_files_never_crash(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "lives.csv"
    scraps = ["", "x", ",", "\n", '"', "\t", "#", "1e999", "-", "1/2/03", "n", "0", "1.210", "F"]
    texts = [
        "unit,entry,time,status,count\nA,0,3.5,F,1\nB,1,5,S,2\nA,0,8,F,1",
        "Failures,Suspensions\n3,5\n4,\n7,",
        "3.5,1\n5,0\n8,1",
    ]
    refused = 0
    for trial in range(300):
        parts = re.split("([,\n])", texts[trial % 3])
        for at in rng.integers(len(parts), size=rng.integers(4)):
            parts[at] = scraps[rng.integers(len(scraps))]
        path.write_text("".join(parts))
        try:
            assert read_lives(Options(path, law="weibull")).lives.time.min(initial=0) >= 0
        except InputError:
            refused += 1
    assert 30 < refused < 270
