"""The `renewal` command. Each of `_COMMANDS` is a module of `commands` with a function `command`.

Nothing here or at the top of a command's module imports JAX, so that help appears at once.
"""

import gc
import io
import multiprocessing
import os
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Annotated

import typer

from renewal import InputError, ToleranceError, __version__
from renewal.cli import cache, own_code
from renewal.cli.output import print_error

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

_COMMANDS = "solve simulate sweep optimize decide fit forecast example compare validate benchmark"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, by default on the process's arguments, and give the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Names may be in a script that the terminal cannot encode.
        sys.stdout.reconfigure(errors="replace")
    try:
        status = _run(arguments)
    except KeyboardInterrupt:
        status = INTERRUPTED
    if status == INTERRUPTED:
        print_error("interrupted")
    if arguments is None:
        # Python would spend a tenth of a short command on looking for cycles as it ends.
        gc.freeze()
        is_compiling = any(one.name == "renewal-compiler" for one in threading.enumerate())
        if is_compiling or multiprocessing.active_children() or status == INTERRUPTED:
            # Files are closed by now. A normal exit would wait for compilers, here or in workers.
            with suppress(OSError):
                sys.stdout.flush()
            os._exit(status)
    return status


def build_app(only: str | None = None) -> typer.Typer:
    """The application, with every command, or with `only` one if that is its name."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback()(_start)
    for name in [only] if only in _COMMANDS.split() else _COMMANDS.split():
        command = import_module(f"{__name__}.commands.{name}").command
        app.command(name, short_help=command.__doc__.partition("\n")[0])(command)
    return app


def _run(arguments: Sequence[str] | None) -> int:
    first = next(iter(sys.argv[1:] if arguments is None else arguments), None)
    try:
        typer.main.get_command(build_app(first)).main(arguments, prog_name="renewal")
    except SystemExit as stop:
        return int(stop.code or 0)
    except InputError as error:
        print_error(own_code.where(error) + str(error))
        return BAD_INPUT
    except ToleranceError as error:
        print_error(str(error))
    except Exception as error:
        if os.environ.get("RENEWAL_DEBUG"):
            raise
        if place := own_code.where(error):
            print_error(f"{place}{type(error).__name__}: {_explained(error)}")
            return BAD_INPUT
        print_error(f"{type(error).__name__}: {error}\nSet RENEWAL_DEBUG=1 to see where it arose.")
    return FAILED


def _explained(error: Exception) -> str:
    if not ("Tracer" in type(error).__name__ or "Concretization" in type(error).__name__):
        return str(error)
    # JAX's further lines name the solver's functions, not the user's.
    cause = str(error).partition("\n")[0]
    return f"{cause}\nThe state and the numbers are traced: use jax.numpy, and jnp.where for if."


def _show_version(asked: bool) -> None:
    if asked:
        print(f"renewal {__version__}")
        raise typer.Exit


def _start(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Solve Markov renewal equations for maintenance models, with error estimates and gradients.

    Start with `renewal example` and `renewal solve imperfect-repair`.
    """
    cache.prepare()
