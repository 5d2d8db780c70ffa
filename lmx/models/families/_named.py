"""The families that users can ask for by name, and the further formulas that extend them."""

from collections.abc import Callable
from typing import Any

from ..._errors import LmxError, check_choice
from ...kernels.laplace._links import LINKS
from ._beta import Beta
from ._beta_binomial import BetaBinomial
from ._binomial import Binomial, QuasiBinomial
from ._distribution import Distribution
from ._extended import Dispersed, Extended
from ._family import Family, UsersDistribution
from ._gamma import Gamma
from ._negative_binomial import NegativeBinomial
from ._negative_binomial_1 import NegativeBinomial1
from ._normal import Normal
from ._ordinal import Ordinal
from ._poisson import Poisson, QuasiPoisson
from ._student_t import StudentT
from ._zeros import Hurdle, ZeroInflated

_KINDS: tuple[type[Distribution], ...] = (
    Binomial,
    Poisson,
    NegativeBinomial,
    Gamma,
    Normal,
    QuasiBinomial,
    QuasiPoisson,
    NegativeBinomial1,
    Beta,
    BetaBinomial,
    StudentT,
    Ordinal,
)
FAMILIES = {kind.name: kind for kind in _KINDS}
_EXTENSIONS: dict[str, type[Extended]] = {"dispersion": Dispersed, "zero": ZeroInflated, "hurdle": Hurdle}


def family_named(family: Any, link: Any, is_offered: Callable[[type[Distribution]], bool] = lambda kind: True) -> Any:
    """From the arguments `family` and `link`. A `Family`, or a subclass of `Distribution`, may stand for a name."""
    if isinstance(family, Family) and is_offered(UsersDistribution):
        check_choice("link", link, (None, *LINKS))
        return UsersDistribution(LINKS[link or family.link], family)
    kind = family
    if not (isinstance(family, type) and issubclass(family, Distribution) and is_offered(family)):
        name = family.lower() if isinstance(family, str) else family  # R writes Gamma
        check_choice("family", name, [each.name for each in FAMILIES.values() if is_offered(each)])
        kind = FAMILIES[name]
    link = kind.links[0] if link is None else link
    check_choice(f"For the {kind.name} family, link", link, kind.links)
    return kind(LINKS[link])


def given_sides(zero: Any, hurdle: Any, dispersion: Any) -> dict[str, Any]:
    """The further formulas that are not None, by name."""
    if zero is not None and hurdle is not None:
        raise LmxError("Give zero= for extra zeros, or hurdle= for all zeros, but not both.")
    sides = {"dispersion": dispersion, "zero": zero, "hurdle": hurdle}
    return {name: text for name, text in sides.items() if text is not None}


def extended(family: Distribution, sides: dict[str, Any]) -> Distribution:
    """The family with these `given_sides`."""
    for name in sides:
        if not family.has_likelihood:
            raise LmxError(f"The {family.name} family has no likelihood, so it takes no {name}=.")
        family = _EXTENSIONS[name](family.link, family)
    return family
