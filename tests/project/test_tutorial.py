"""The tutorials run as printed, with their own checks against simulation."""

import re

import pytest

pytestmark = pytest.mark.usefixtures("interpreted")


def run(page, count=None):
    blocks = re.findall(r"^```python\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)
    names = {"__name__": __name__}
    exec(compile("\n".join(blocks[:count]), str(page), "exec"), names)
    return names


def test_the_policy_of_blocks(pytestconfig):
    page = pytestconfig.rootpath / "docs/own-kernel.md"
    names = run(page, 2)
    difference = (names["cost_rate"](6.01) - names["cost_rate"](5.99)) / 0.02
    assert names["slope"] == pytest.approx(difference, rel=1e-3)
    example = (pytestconfig.rootpath / "renewal/cli/examples/own-model.py").read_text("utf-8")
    assert example[example.index("class ") :] in page.read_text("utf-8")


def test_the_kernel_by_hand(pytestconfig):
    names = run(pytestconfig.rootpath / "docs/kernels.md")
    assert list(names["solution"]) == ["cost", "cost_rate"]
    blocks = run(pytestconfig.rootpath / "docs/own-kernel.md", 1)["solution"]
    assert names["lives"]["mttf"].value == pytest.approx(blocks["mttf"].value, rel=2e-6)
