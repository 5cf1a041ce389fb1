"""Run a function of a model at the least wait, from the first call to the millionth.

A function is traced once for each form of its arguments, and again if code or a value that it can
read has changed (`_versions`). The trace is interpreted at first (`_interpreter`), and compiled
once it is called often (`_compiler`). Both are kept on disk (`_store`). The package's own are
found there by their code, with no tracing. A user's code is always traced, and its machine code is
found by what it traces to.
"""

import functools
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from renewal._programs import _compiler, _process_state, _store
from renewal._programs._interpreter import Routine
from renewal._programs._operations import Unsuited
from renewal._programs._reach import Reach, objects_in, roots_of
from renewal._programs._steps import Steps
from renewal._programs._versions import Watch, tracing

# Work that ends within this time gains less from any handling of threads than that costs.
QUICK_SECONDS = 8e-4

# A value and then its gradient call one program twice. A third call suggests a loop.
_calls_interpreted: ContextVar[float] = ContextVar("calls_interpreted", default=2)
_call_weight: ContextVar[float] = ContextVar("call_weight", default=1)
_versions_seen: ContextVar[dict[Watch, Reach]] = ContextVar("versions_seen")


def interpreting(calls: float) -> Any:
    """Within the block, compile a program only after this many calls.

    It is compiled sooner if interpreting it has already cost as much as compiling would.
    """
    return _setting(_calls_interpreted, calls)


@contextmanager
def differentiating(is_so: bool = True) -> Iterator[None]:
    """Within the block a call counts half as much again: a second gradient suggests a loop too.

    The block is one solve, so a model's code is checked for changes only once in it.
    """
    with _setting(_call_weight, 1.5 if is_so else 1), _setting(_versions_seen, {}):
        yield


@contextmanager
def _setting(variable: ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return _any_traced(jax.tree.leaves(tree))


def users_code(tree: Any) -> str | None:
    """A digest of the user's code that a pytree holds, and of all that it reads. None if none."""
    return Watch.of(roots_of(jax.tree.structure(tree))).version().users_digest


def _any_traced(leaves: list[Any]) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _versions(watches: list[Watch]) -> list[Reach]:
    seen = _versions_seen.get({})
    return [seen.get(watch) or seen.setdefault(watch, watch.version()) for watch in watches]


class program:
    """Like `jax.jit`, for a function whose keyword arguments are the static ones.

    Unless the arguments are traced, the results are NumPy arrays.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._jitted = functools.cache(self._jit)
        self._forms: dict[Any, _Form] = {}

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        statics, (leaves, structure) = tuple(sorted(keywords.items())), jax.tree.flatten(args)
        if _any_traced(leaves):
            # A change drops JAX's own traces.
            _versions(self._watches(statics, structure))
            return self._jitted(*statics)(*args)
        leaves = [np.asarray(leaf) for leaf in leaves]
        return self._form(statics, structure, leaves).run(leaves)

    def prepare(self, *args: Any, **keywords: Any) -> None:
        """Load, trace or compile what this call would need, without making it."""
        statics, (leaves, structure) = tuple(sorted(keywords.items())), jax.tree.flatten(args)
        leaves = [np.asarray(leaf) for leaf in leaves]
        self._form(statics, structure, leaves).prepare(leaves, _call_weight.get())

    def __reduce__(self) -> str:
        # By name, like a function.
        return self._function.__qualname__

    def _jit(self, *statics: tuple[str, Any]) -> Any:
        fixed = functools.partial(self._function, **dict(statics))
        return jax.jit(functools.wraps(self._function)(fixed))

    def _watches(self, statics: tuple, structure: Any) -> list[Watch]:
        """One for each argument, so that all programs of a model share the model's."""
        watches = [Watch.of(roots_of(argument)) for argument in structure.children()]
        if not any(version.includes(self._function) for version in _versions(watches)):
            watches.append(Watch.of([self._function]))
        return [*watches, Watch.of(objects_in(statics))]

    def _form(self, statics: tuple, structure: Any, leaves: list[np.ndarray]) -> "_Form":
        key = (statics, structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
        key += (jax.enable_x64.value, jax.default_matmul_precision.value)
        if (form := self._forms.get(key)) and _versions(form.watches) == form.versions:
            return form
        watches, jitted = self._watches(statics, structure), self._jitted(*statics)
        new = _Form(self._function, jitted, key, watches)
        if form is not None and self._forms.get(key) is form:
            self._forms[key] = new
        # Threads that meet here must get the same one, or one of them would work in vain.
        return self._forms.setdefault(key, new)


class _Form:
    """A function for one form of its arguments, in the states that it passes through."""

    def __init__(self, function: Any, jitted: Any, key: tuple, watches: list[Watch]) -> None:
        self.watches, self.versions = watches, _versions(watches)
        # A function of the leaves alone: the structure of a model does not survive pickling.
        self._flat = jax.jit(lambda *given: jitted(*key[1].unflatten(given)))
        title, digests = function.__name__, [version.digest for version in self.versions]
        name = f"{function.__module__}.{function.__qualname__} {key} {digests}"
        is_ours = not any(version.users_digest for version in self.versions)
        # A default `repr` differs from run to run.
        self._title, self._name = title, name if is_ours and " at 0x" not in name else None
        self._lock = threading.Lock()
        self._routine: Routine | None = None
        self._outputs: Any = None
        self._code: Any = None
        self._compiling: Future | None = None
        self._calls = self._spent = 0.0
        self._is_new, self._is_quick = True, False
        _process_state.begin()

    def run(self, leaves: list[np.ndarray]) -> Any:
        """The results, by whichever way suits this call."""
        if self._is_quick and not _process_state.is_forked:
            with jax.core.eval_context():
                return self._code(leaves)
        started = time.perf_counter()
        with jax.core.eval_context():
            self._calls += _call_weight.get()
            routine = self.prepare(leaves)
            with _process_state.one_blas_thread:
                if routine is None:
                    outputs = self._code(leaves)
                    self._is_quick = time.perf_counter() - started < QUICK_SECONDS
                    return outputs
                # Too slow, or a case that NumPy treats otherwise: the compiler is the authority.
                with suppress(Unsuited):
                    flat, cost = routine.run(leaves, is_limited=not _process_state.is_forked)
                    self._spent += cost
                    return self._outputs.unflatten(flat)
        _process_state.require_compiler()
        self._routine = None
        return self.run(leaves)

    def prepare(self, leaves: list[np.ndarray], further_calls: float = 0) -> Routine | None:
        """The routine to interpret for this call, or else None with the machine code in place."""
        if _process_state.is_forked:
            if not (self._routine or self._find_routine(leaves)):
                _process_state.require_compiler()
            return self._routine
        if self._code:
            return None
        is_early = int(self._calls + further_calls) <= _calls_interpreted.get()
        with self._lock, jax.core.eval_context():
            if self._is_new:
                self._code = self._name and _compiler.kept(self._name)
                if is_early and not self._code:
                    self._find_routine(leaves)
                self._is_new = False
            routine = self._routine
            if routine is not None and is_early and self._spent < routine.compiling:
                return routine
            if not self._code:
                if self._compiling is None:
                    with tracing():
                        lowered = _compiler.lowered(self._flat, leaves, self._title)
                    self._compiling = _compiler.compiling(lowered, self._name)
                # After Ctrl-C the compiler goes on, and the next call takes up the wait.
                self._code = self._compiling.result()
            self._routine = None
            return None

    def _find_routine(self, leaves: list[np.ndarray]) -> Routine | None:
        if self._name and (kept := _store.load(self._name)):
            self._routine, self._outputs = kept
            return self._routine
        with suppress(Unsuited), jax.core.eval_context(), tracing():
            traced = self._flat.trace(*leaves)
            self._outputs = jax.tree.structure(traced.out_info)
            self._routine = Routine(Steps.of(traced))
        if self._name and self._routine:
            _store.save(self._name, (self._routine, self._outputs))
        return self._routine
