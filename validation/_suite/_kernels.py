"""The conformance check for users' kernels, run over the built-in ones."""

from collections.abc import Iterator
from functools import partial

from renewal import Model, check_kernel
from renewal.validation._build import name_of
from renewal.validation._cases import cases
from renewal.validation._suite._checks import Check, Task

_QUICK_TO_COMPILE = ("renewal-process", "age-replacement")


def tasks(thorough: bool, seed: int) -> Iterator[Task]:
    """One task for each model and policy that has a kernel."""
    for case in cases(thorough):
        model = case.model
        has_kernel = (
            type(model).kernel is not Model.kernel and getattr(model, "policy", "") != "ubm"
        )
        if case.main and has_kernel and (thorough or name_of(model) in _QUICK_TO_COMPILE):
            yield Task(model, case.name, partial(_conform, model))


def _conform(model: Model) -> Iterator[Check]:
    faults = check_kernel(model)
    yield Check("faults that check_kernel finds", len(faults), 0, 0.0, note="; ".join(faults))
