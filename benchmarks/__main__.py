"""Run the chosen topics and print their tables as Markdown."""

import argparse
import importlib
import os
import platform
import sys
from importlib.metadata import version

from .harness import DISAGREEMENTS

TOPICS = [
    "startup",
    "walk",
    "bootstrap",
    "generalised",
    "likelihoods",
    "everyday",
    "intervals",
    "functional",
    "structures",
    "crossed",
    "responses",
    "saving",
    "files",
    "lasso",
    "sweeps",
    "inference",
    "revision",
    "experiments",
    "large",
    "precision",
    "device",
]
SIMULATIONS = ["coverage", "derived_coverage"]  # they take long, and so run only by name


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "topics",
        nargs="*",
        metavar="TOPIC",
        help=f"any of {', '.join(TOPICS)} (default: all), or {' and '.join(SIMULATIONS)}",
    )
    topics = parser.parse_args().topics or TOPICS
    if unknown := set(topics) - {*TOPICS, *SIMULATIONS}:
        parser.error(f"no such topic: {', '.join(sorted(unknown))}")
    os.environ["LMX_CACHE"] = "off"  # or a first call would not show its compilation
    import jax

    from lmx.runtime._threads import cores

    device = jax.devices()[0].device_kind
    print(
        f"{platform.machine()}, {cores()} cores, device {device}, Python {platform.python_version()}, JAX "
        f"{version('jax')}"
    )
    for topic in topics:
        importlib.import_module(f".{topic}", __package__).run()
    for line in DISAGREEMENTS:
        print(f"DISAGREEMENT: {line}")
    return 1 if DISAGREEMENTS else 0


if __name__ == "__main__":
    sys.exit(main())
