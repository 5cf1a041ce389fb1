"""The tutorial on writing a kernel runs as printed, with its own checks against simulation."""

import re

import pytest


def test_the_tutorial(pytestconfig):
    page = pytestconfig.rootpath / "docs/own-kernel.md"
    blocks = re.findall(r"^```python\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)
    names = {"__name__": __name__}
    exec(compile("\n".join(blocks), str(page), "exec"), names)

    assert list(names["solution"]) == ["cost", "cost_rate", "mttf", "asymptotic_failure_rate"]
    difference = (names["cost_rate"](6.01) - names["cost_rate"](5.99)) / 0.02
    assert names["slope"] == pytest.approx(difference, rel=1e-3)
