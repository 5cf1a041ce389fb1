"""Run a function of a model at the least wait, from the first call to the millionth.

A function is traced once for each form of its arguments, and again if code or a value that it can
read has changed (`_versions`). The trace is interpreted (`_interpreter`). Once that has taken much
of the time of a compilation, another thread compiles it (`_compiler`), and calls switch over when
the machine code is ready. Both are kept on disk (`_store`). The package's own are found there by
their code, with no tracing. A user's code is always traced, and its machine code is found by what
it traces to.
"""

import functools
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext, suppress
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

# The compiler starts when interpreting has taken this long for each step of a program, which is
# half of what compiling the built-in models takes. Sooner, it would more often work in vain.
_PATIENCE_PER_STEP = 1e-3
_LEAST_PATIENCE = 0.05

_waits = ContextVar("waits", default=os.environ.get("RENEWAL_COMPILE", "").lower() == "wait")
_is_large = ContextVar("is_large", default=False)
_versions_seen: ContextVar[dict[Watch, Reach]] = ContextVar("versions_seen")


def compiled(is_so: bool = True) -> Any:
    """Within the block, a call waits for machine code. For work that is known to be long."""
    return _setting(_waits, is_so or _waits.get())


def large(is_so: bool = True) -> Any:
    """Within the block, programs are large enough to gain from an accelerator, if there is one."""
    return _setting(_is_large, is_so)


def has_accelerator() -> bool:
    """Whether large work has a device of its own."""
    return _compiler.device(True) != _compiler.device(False)


@contextmanager
def one_solve() -> Iterator[None]:
    """A model's code is checked for changes only once in the block, and plain JAX uses the CPU."""
    on_cpu = jax.default_device(_compiler.device(False)) if has_accelerator() else nullcontext()
    with _setting(_versions_seen, {}), _process_state.one_blas_thread, on_cpu:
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
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def users_code(tree: Any) -> str | None:
    """A digest of the user's code that a pytree holds, and of all that it reads. None if none."""
    return Watch.of(roots_of(jax.tree.structure(tree))).version().users_digest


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
        if is_traced(leaves):
            # A change drops JAX's own traces.
            _versions(self._watches(statics, structure))
            return self._jitted(*statics)(*args)
        leaves = [np.asarray(leaf) for leaf in leaves]
        with jax.core.eval_context():
            return self._form(statics, structure, leaves).run(leaves)

    def is_ready(self, *args: Any, **keywords: Any) -> bool:
        """Whether this call would run machine code. If not, the compiler starts on it."""
        statics, (leaves, structure) = tuple(sorted(keywords.items())), jax.tree.flatten(args)
        return _waits.get() or self._form(statics, structure, leaves).is_compiled(leaves)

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
        key: tuple = (_compiler.device(_is_large.get()), structure, statics)
        key += (jax.enable_x64.value, jax.default_matmul_precision.value)
        key += tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if (form := self._forms.get(key)) and _versions(form.watches) == form.versions:
            return form
        new = _Form(self._function, self._jitted(*statics), key, self._watches(statics, structure))
        if form is not None and self._forms.get(key) is form:
            self._forms[key] = new
        # Threads that meet here must get the same one, or one of them would work in vain.
        return self._forms.setdefault(key, new)


class _Form:
    """A function for one form of its arguments, in the states that it passes through."""

    def __init__(self, function: Any, jitted: Any, key: tuple, watches: list[Watch]) -> None:
        self.watches, self.versions, self._device = watches, _versions(watches), key[0]
        # A function of the leaves alone: the structure of a model does not survive pickling.
        self._flat = jax.jit(lambda *given: jitted(*key[1].unflatten(given)))
        digests = [version.digest for version in self.versions]
        name = f"{function.__module__}.{function.__qualname__} {key} {key[0].device_kind} {digests}"
        is_ours = not any(version.users_digest for version in self.versions)
        # A default `repr` differs from run to run.
        self._name = name if is_ours and " at 0x" not in name else None
        self._lock = threading.RLock()
        self._routine: Routine | None = None
        self._code: Any = self._name and _compiler.kept(self._name, self._device)
        self._compiling: Future | None = None
        self._spent, self._suits_numpy = 0.0, self._device.platform == "cpu"
        _process_state.begin()

    def run(self, leaves: list[np.ndarray]) -> Any:
        """The results, by machine code if that is ready or needed."""
        is_forked = _process_state.is_forked
        if self._suits_numpy and (is_forked or not (self._code or _waits.get())):
            # A case that NumPy lacks or treats otherwise: the compiler is the authority.
            with suppress(Unsuited):
                return self._interpreted(leaves)
            self._suits_numpy = bool(self._code)
        _process_state.require_compiler()
        if not self._code:
            # After Ctrl-C the compiler goes on, and the next call takes up the wait.
            self._code = self._compile(leaves, is_awaited=True).result()
        with _process_state.one_blas_thread:
            return self._code(leaves)

    def is_compiled(self, leaves: list[np.ndarray]) -> bool:
        """Whether machine code is ready. If not, the compiler starts in the background."""
        if _process_state.is_forked:
            return False
        if not self._code:
            compiling = self._compile(leaves, is_awaited=False)
            if compiling.done() and not compiling.cancelled():
                self._code = compiling.result()
        return bool(self._code)

    def _interpreted(self, leaves: list[np.ndarray]) -> Any:
        routine, last = self._routine or self._find_routine(leaves), time.thread_time()
        patience = _LEAST_PATIENCE + _PATIENCE_PER_STEP * routine.size

        def look_up() -> None:
            """Also between the turns of a loop, since one run may outlast the compilation."""
            nonlocal last
            self._spent -= last - (last := time.thread_time())
            if self._spent > patience and self.is_compiled(leaves):
                raise Unsuited

        with _process_state.one_blas_thread:
            return routine.run(leaves, look_up)

    def _find_routine(self, leaves: list[np.ndarray]) -> Routine:
        with tracing():
            self._routine = self._routine or (self._name and _store.load(self._name)) or None
            if self._routine is None:
                traced = self._flat.trace(*leaves)
                self._routine = Routine(Steps.of(traced), jax.tree.structure(traced.out_info))
                if self._name:
                    _store.save(self._name, self._routine)
        return self._routine

    def _compile(self, leaves: list[np.ndarray], is_awaited: bool) -> Future:
        with self._lock:
            begun = self._compiling
            if begun is None or (is_awaited and begun.cancel()):
                # Here, since the caller might change the code while another thread traced it.
                with tracing(), large(False):
                    traced = self._flat.trace(*leaves)
                begun = _compiler.compiling(traced, leaves, self._name, self._device, is_awaited)
                self._compiling = begun
            return begun
