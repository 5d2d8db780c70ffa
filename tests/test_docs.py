import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import jax.numpy as jnp
import matplotlib
import pytest
from matplotlib import pyplot

import lmx
from lmx.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
matplotlib.use("Agg")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"(?<!-->\n)```python\n(.*?)```", text, re.DOTALL):
        exec(code, scope)
    pyplot.close("all")
    for command in re.findall(r"^lmx ((?:fit|cv|predict) .*)$", text, re.MULTILINE):
        assert main([*shlex.split(command), "--no-cache"]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / (target or page.name)).read_text(encoding="utf-8"), re.MULTILINE
            )
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_examples_in_docstrings_hold():
    names = [
        module.name for module in pkgutil.walk_packages(lmx.__path__, "lmx.") if not module.name.endswith("__main__")
    ]
    results = [doctest.testmod(importlib.import_module(name), extraglobs={"lmx": lmx, "jnp": jnp}) for name in names]
    assert sum(result.failed for result in results) == 0 and sum(result.attempted for result in results) > 40


def test_the_reference_lists_every_public_module():
    modules = {module.name for module in pkgutil.iter_modules(lmx.__path__, "lmx.") if "._" not in module.name}
    public = {name for name in modules if hasattr(importlib.import_module(name), "__all__")}
    listed = re.findall(r"^::: (.*)", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(listed) == {"lmx", *public}


def test_the_readme_shows_what_its_example_prints(capsys):
    code, shown = re.search(
        r"```python\n(.*?)```\n\n```text\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL
    ).groups()
    exec(code, {})
    assert capsys.readouterr().out == shown
