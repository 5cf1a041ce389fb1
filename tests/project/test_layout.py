"""Who may import what, as docs/code-map.md states it, and what the package ships."""

import ast
import dataclasses
import graphlib
import inspect
import re
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

import renewal
from renewal import laws, models

ROOT = Path(__file__).parents[2]
PACKAGES = {"renewal": "renewal", "models": "renewal.models", "validation": "renewal.validation"}
SOURCES = {
    ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts]): path
    for folder, package in PACKAGES.items()
    for path in sorted((ROOT / folder).rglob("*.py"))
    if path.parent.name != "examples"
}
MODEL_CLASSES = [models.model_class(name) for name in models.MODEL_NAMES]


def within(name, *packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def used_names(module, text):
    """The dotted names in `renewal` that a module imports, or reaches through attributes."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] if node.level else []
            names = [".".join(filter(None, [*base, node.module, one.name])) for one in node.names]
        else:
            names = [ast.unparse(node)] if isinstance(node, ast.Attribute) else []
        yield from (name for name in names if re.fullmatch(r"renewal(\.\w+)+", name))


def is_public(name):
    owner = import_module("renewal")
    for part in name.split(".")[1:]:
        if inspect.ismodule(owner) and part not in owner.__all__:
            return False
        owner = getattr(owner, part)
    return True


def is_allowed(module, name):
    if within(module, "renewal.cli"):
        return True
    if within(module, "renewal.validation.simulators"):
        last = name.rpartition(".")[2]
        classes = [kind.__name__ for kind in MODEL_CLASSES]
        declares = within(name, "renewal.laws") and isinstance(getattr(laws, last, 0), type)
        return (
            within(name, "renewal.validation.simulators", "renewal.InputError")
            or declares
            or last in classes
        )
    if within(module, "renewal.validation"):
        return not within(name, "renewal.cli")
    if within(module, "renewal.models"):
        is_above = within(name, "renewal.cli", "renewal.validation")
        return within(name, "renewal.models") or (not is_above and is_public(name))
    return not within(name, "renewal.cli", "renewal.models", "renewal.validation")


def forbidden_imports(module, text):
    return [name for name in used_names(module, text) if not is_allowed(module, name)]


def formulas_used(text):
    """Methods and properties of models, wear and laws, taken from a variable named like one."""
    # Other tests define laws too, which may or may not be alive.
    own_laws = [law for law in laws.Law.__subclasses__() if within(law.__module__, "renewal")]
    kinds = [*MODEL_CLASSES, models.GammaWear, laws.Law, *own_laws]
    fields = {field.name for kind in kinds for field in dataclasses.fields(kind)}
    # `inverse_scale` is the wear's rate, however it was given.
    formulas = {name for kind in kinds for name in dir(kind)} - fields
    formulas -= {"inverse_scale", "replace"}
    return {
        node.attr
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Attribute)
        and node.attr in formulas
        and re.search(r"(model|wear|law|lifetime)(\.replace\(.*\))?$", ast.unparse(node.value))
    }


def test_each_layer_imports_only_what_it_may():
    found = {
        name: forbidden_imports(name, path.read_text("utf-8")) for name, path in SOURCES.items()
    }
    assert {module: names for module, names in found.items() if names} == {}


def imported_modules(module, text):
    """The source modules that a module imports, inside functions and for type checks too."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for name in used_names(module, ast.unparse(node)):
                owner = name.rpartition(".")[0]
                if owner == "renewal" and not any(within(one, name) for one in SOURCES):
                    owner = getattr(getattr(renewal, name.split(".")[1]), "__module__", owner)
                places = [name, f"{name}.__init__", owner, f"{owner}.__init__"]
                yield next(place for place in places if place in SOURCES)


IMPORTS = {
    name: set(imported_modules(name, path.read_text("utf-8"))) - {name}
    for name, path in SOURCES.items()
}


def circle_in(imports):
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def test_no_imports_form_a_circle():
    assert circle_in(IMPORTS) == []


def test_a_circle_inside_a_function_is_seen():
    module = "renewal._results._results"
    hidden = set(imported_modules(module, "def plot():\n    from renewal import solve"))
    assert module in circle_in(IMPORTS | {module: hidden})


def test_the_folders_of_the_core_import_one_way():
    folders = {}
    for module, imports in IMPORTS.items():
        own, *others = (name.split(".")[1] for name in (module, *imports))
        folders.setdefault(own, set()).update(set(others) - {own})
    assert circle_in(folders) == []


def test_only_classes_of_results_import_what_draws():
    drawing = {name for name in SOURCES if name.endswith(("._charts", "._plot"))}
    users = {name for name, imports in IMPORTS.items() if imports & drawing}
    assert {name for name in users if not within(name, "renewal.cli", "renewal.validation")} == {
        "renewal._optimize._optimum",
        "renewal._deciding._decision",
        "renewal._results._results",
        "renewal._sweeps._result",
    }


def test_only_public_modules_lie_loose():
    # Each private folder imports JAX, and the command line counts the cores before that.
    loose = {path.stem for path in (ROOT / "renewal").glob("*.py")} - {"_cores"}
    assert loose < {"__init__", *renewal.__all__}


def test_simulators_read_parameters_and_no_formulas():
    found = {
        path.stem: used
        for path in (ROOT / "validation/simulators").glob("*.py")
        if (used := formulas_used(path.read_text("utf-8")))
    }
    # The default ages of the usage-based policy are settings, which `plan` checks to be finite.
    # Of inverse Gaussian wear, `mean` is a key.
    assert found == {"usage": {"ages", "plan"}, "wear_paths": {"mean"}}


@pytest.mark.parametrize(
    ("module", "line"),
    [
        ("renewal._solving._solve", "from renewal import models"),
        ("renewal.kernels._mesh", "from ..cli import main"),
        ("renewal.models.wear", "from renewal._solving._solve import solve"),
        ("renewal.models.wear", "from renewal.parameters import InputError"),
        ("renewal.models.wear", "renewal.kernels._mesh.Mesh"),
        ("renewal.models.wear", "from renewal.validation import simulate"),
        ("renewal.validation.compare", "import renewal.cli.output"),
        ("renewal.validation.simulators.usage", "from renewal.special import gamma_tails"),
        ("renewal.validation.simulators.usage", "from renewal.models import passage"),
    ],
)
def test_the_rule_catches(module, line):
    assert forbidden_imports(module, line)


def test_pyproject_lists_every_package():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    assert set(settings["packages"]) == {module.rpartition(".")[0] for module in SOURCES}
