"""The `lmx` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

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
            from ._commands import run  # JAX loads only now, so that --help is instant

            run(options)
    except LmxError as error:
        print(f"lmx: error: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("lmx: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"lmx: warning: {message}", file=sys.stderr)
