"""Each model declares its results, and the manual lists them. RENEWAL_RECORD=1 rewrites a list."""

import os
import re

import jax
import pytest

from renewal._results._declared import Level
from renewal.cli.studies import load_study
from renewal.models import MODEL_NAMES
from renewal.validation._cases import CATALOGUE

_APART = [name for name in MODEL_NAMES if name not in CATALOGUE]


def listed(name):
    """The policies of the catalogue share a table, in which each result stands once."""
    names = CATALOGUE if name == "the catalogue" else [name]
    found = [one for name in names for one in load_study(name).model.quantities()]
    if len(names) == 1:
        return found
    return sorted(dict.fromkeys(found), key=lambda one: (one.on_request, not one.timed))


@pytest.mark.parametrize("name", [*_APART, "the catalogue"])
def test_the_manual_lists_what_a_model_declares(name, pytestconfig):
    rows = (
        f"| `{one.name}` | {one.meaning}{'; on request' * one.on_request} |\n"
        for one in listed(name)
    )
    table = f"<!-- results of {name} -->\n\n| result | meaning |\n|---|---|\n{''.join(rows)}\n"
    pattern = re.compile(rf"<!-- results of {name} -->.*?(?=<!-- end -->)", re.S)
    pages = (pytestconfig.rootpath / "docs/models").glob("*.md")
    (page,) = (page for page in pages if pattern.search(page.read_text("utf-8")))
    if os.environ.get("RENEWAL_RECORD"):
        page.write_text(pattern.sub(lambda _: table, page.read_text("utf-8")), "utf-8")
    assert table in page.read_text("utf-8")


# The catalogue declares its results in one place, so a policy for each operator stands for it.
@pytest.mark.parametrize("name", [*_APART, "lead-time", "wear-and-age", "system"])
def test_each_result_is_declared_with_its_need_of_a_time(name):
    model = load_study(name).model
    if hasattr(model, "time"):
        model = model.replace(time=[1.0, 2.0])
    grid = model.plan().refined(-2)
    values = Level.of(jax.eval_shape(lambda model: model.evaluate(grid), model)).values
    declared = {one.name: one.timed for one in model.quantities()}
    assert {key: value.shape == (2,) for key, value in values.items()}.items() <= declared.items()
