"""`python -m lmx`."""

import sys

from .cli import as_process

sys.exit(as_process())
