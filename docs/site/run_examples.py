"""Run a page's examples, and put what they print and draw under them."""

import contextlib
import io
import re
import shlex
import warnings
from collections.abc import Iterator
from typing import Any

from matplotlib import pyplot

import lmx.cli

# A comment just above a block says why it cannot run here.
_EXAMPLE = re.compile(r"(?<!-->\n)```(python|sh)\n(.*?)```", re.DOTALL)


def with_output(text: str, page: str, figures: dict[str, bytes]) -> str:
    """The page's new text. Its `figures` are added by name."""
    scope: dict[str, Any] = {}

    def shown(example: re.Match[str]) -> str:
        blocks = [example[0]]
        if printed := _run(*example.groups(), scope):
            blocks.append(f"```{{.text .output .no-copy}}\n{printed}\n```")
        for image in _take_figures():
            name = f"figures/{page}-{len(figures) + 1}.png"
            figures[name] = image
            blocks.append(f"![What the example above draws]({name})")
        return "\n\n".join(blocks)

    return _EXAMPLE.sub(shown, text)


def _run(language: str, code: str, scope: dict[str, Any]) -> str:
    """What the code prints. Of shell blocks, only a lone `lmx` command runs."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        warnings.simplefilter("error", lmx.LmxWarning)
        if language == "python":
            exec(code, scope)
        elif re.fullmatch(r"lmx .*\n", code) and lmx.cli.main(shlex.split(code)[1:]):
            raise RuntimeError(f"This command failed: {code}")
    return printed.getvalue().rstrip()


def _take_figures() -> Iterator[bytes]:
    for number in pyplot.get_fignums():
        image = io.BytesIO()
        pyplot.figure(number).savefig(image, dpi=100)
        pyplot.close(number)
        yield image.getvalue()
