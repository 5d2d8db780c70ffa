"""The families that users can ask for by name."""

from collections.abc import Callable
from typing import Any

from ..._errors import check_choice
from ...kernels.laplace._links import LINKS
from ._binomial import Binomial, QuasiBinomial
from ._family import Family
from ._gamma import Gamma
from ._negative_binomial import NegativeBinomial
from ._normal import Normal
from ._poisson import Poisson, QuasiPoisson

FAMILIES = {
    kind.name: kind for kind in (Binomial, Poisson, NegativeBinomial, Gamma, Normal, QuasiBinomial, QuasiPoisson)
}


def family_named(family: Any, link: Any, is_offered: Callable[[type[Family]], bool] = lambda kind: True) -> Family:
    """From the arguments `family` and `link`. A subclass of `Family` may stand for a name."""
    kind = family
    if not (isinstance(family, type) and issubclass(family, Family) and is_offered(family)):
        name = family.lower() if isinstance(family, str) else family  # R writes Gamma
        check_choice("family", name, [each.name for each in FAMILIES.values() if is_offered(each)])
        kind = FAMILIES[name]
    link = kind.links[0] if link is None else link
    check_choice(f"For the {kind.name} family, link", link, kind.links)
    return kind(LINKS[link])
