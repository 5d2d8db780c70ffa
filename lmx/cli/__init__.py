"""The `lmx` command."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._collector import importing
from .._errors import LmxError
from ._arguments import parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A refusal is one message on standard error, and the exit status 1."""
    options = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a console that is not UTF-8 must still get the summary
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            with importing():
                from ._commands import run  # JAX loads only now, so that --help is instant

            run(options)
    except LmxError as error:
        _report("error", error)
        return 1
    except KeyboardInterrupt:
        print("lmx: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def as_process() -> int:
    """`main`, in a process that ends with it. Python then need not search all of JAX for cycles as it exits."""
    try:
        return main()
    finally:
        gc.freeze()


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    _report("warning", message)


def _report(kind: str, message: object) -> None:
    """On one line. It may quote a label, whose escape codes must not reach the terminal."""
    from ..printing._render import printable

    print(f"lmx: {kind}: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)
