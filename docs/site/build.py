"""Build the manual into build/site. The pages are first rewritten, with their examples' output, into build/pages."""

import contextlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
from expand_markdown import expanded
from run_examples import with_output

HERE = Path(__file__).resolve().parent
BUILD = HERE.parent.parent / "build"


def write_pages(pages: Path) -> None:
    """With their figures, and the style."""
    shutil.rmtree(pages, ignore_errors=True)
    (pages / "figures").mkdir(parents=True)
    shutil.copy(HERE / "style.css", pages)
    for page in sorted(HERE.parent.glob("*.md")):
        figures: dict[str, bytes] = {}
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = with_output(page.read_text(encoding="utf-8"), page.stem, figures)
        (pages / page.name).write_text(expanded(text), encoding="utf-8")
        for name, image in figures.items():
            (pages / name).write_bytes(image)


if __name__ == "__main__":
    matplotlib.use("Agg")
    write_pages(BUILD / "pages")
    shutil.copy(HERE / "zensical.toml", BUILD)  # the builder keeps to the folder of its settings
    sys.exit(subprocess.run([sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=BUILD).returncode)
