"""One response, in the form that a Gaussian criterion takes."""

from typing import Any, NamedTuple

from ...kernels.linear._gaussian import Units


class Lane(NamedTuple):
    """A criterion's arguments for one response, and that response's units."""

    design: Any
    response: Any
    units: Units
    spectra: tuple[Any, ...] = ()  # where groups are related, each factor's `Spectrum` or None
