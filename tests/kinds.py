"""Every kind of fit, found from the public classes, with each variant that its function takes."""

import contextlib
import functools
import inspect
from dataclasses import dataclass, field, replace
from unittest import mock

import jax
import numpy as np
import pandas as pd

import lmx


def _trial():
    """Thirty subjects at six visits, with a response of each family."""
    rng = np.random.default_rng(21)
    subject, visit = np.divmod(np.arange(180), 6)
    data = pd.DataFrame({"g": subject, "t": visit, "b": rng.integers(8, size=180), "x": rng.normal(1, 1, 180)})
    data = data.assign(f=rng.choice(list("pqr"), 180), w=rng.uniform(0.5, 2, 180), o=rng.normal(0, 0.2, 180))
    data = data.assign(cases=rng.integers(1, 4, 180), n=rng.integers(5, 15, 180), keep=subject % 5 != 2)
    effects = 0.6 * rng.normal(size=30)[subject] + 0.4 * rng.normal(size=8)[data.b]
    eta = 0.4 * data.x + 0.3 * (data.f == "q") + effects
    chance, mean = 1 / (1 + np.exp(0.5 - eta)), np.exp(0.5 + eta)
    data = data.assign(
        y=10 + 2 * eta + rng.normal(size=180),
        hit=1 * (rng.uniform(size=180) < chance),
        s=rng.binomial(data.n, chance),
        count=rng.poisson(mean * rng.gamma(4, 1 / 4, 180)),
        time=(3 + eta) * rng.gamma(20, 1 / 20, 180),
    )
    return data.assign(
        sparse=rng.poisson(2 * mean) * (rng.uniform(size=180) < 0.85),
        share=rng.beta(9 * chance, 9 * (1 - chance)),
        clumped=rng.binomial(data.n, rng.beta(4 * chance, 4 * (1 - chance))),
        wild=10 + 2 * eta + rng.standard_t(3, 180),
        drift=10 + 0.8 * data.x + np.ravel(rng.normal(size=(30, 3)).cumsum(1).repeat(2, 1) + rng.normal(size=(30, 6))),
        season=visit // 2,
        grade=np.digitize(2 * eta + rng.logistic(size=180), [-0.5, 1, 2.5]),
    )


DATA = _trial()
PUBLIC = {name: getattr(lmx, name) for name in lmx.__all__}
MAKERS = sorted({kind.maker for kind in PUBLIC.values() if inspect.isclass(kind) and hasattr(kind, "maker")})
RESPONSES = {
    "binomial": "hit",
    "quasibinomial": "cbind(s, n - s)",
    "poisson": "count",
    "quasipoisson": "count",
    "negative_binomial": "count",
    "gamma": "time",
    "gaussian": "y",
}
LOGISTIC = lmx.Family(
    "logistic",
    lambda y, mean, scale: jax.scipy.stats.logistic.logpdf(y, mean, scale),
    lambda key, mean, scale: mean + scale * jax.random.logistic(key, mean.shape),
    parameters={"scale": 1.0},
)
# The likelihoods that are no exponential family, each with its response. Compiling is their cost, so few are mixed.
FURTHER = {
    "inflated": ("sparse", {"family": "poisson", "zero": "~ 1"}),
    "ordinal": ("grade", {"family": "ordinal"}),
    "hurdle": ("sparse", {"family": "negative_binomial_1", "hurdle": "~ w"}),
    "beta": ("share", {"family": "beta", "dispersion": "~ w"}),
    "beta_binomial": ("cbind(clumped, n - clumped)", {"family": "beta_binomial"}),
    "student_t": ("wild", {"family": "student_t"}),
    "own": ("y", {"family": LOGISTIC}),
}
MIXED_TOO = ("inflated", "ordinal")
RELATION = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(*[np.arange(32)] * 2)))
# What a function cannot do without, beyond a formula and data.
NEEDS = {
    "lmer": {"random": "(1 | g)"},
    "glmer": {"random": "(1 | g)"},
    "gls": {"options": {"variance": lmx.VarByGroup("f")}},
    "mmrm": {"options": {"subject": "g", "visit": "t", "structure": "ar1h"}},
    "lasso": {"options": {"lambdas": [0.02], "tol": 1e-12}},
    "group_lasso": {"options": {"lambdas": [0.02], "tol": 1e-12}},
    "ridge": {"options": {"lambdas": [30.0]}},
    "pcr": {"options": {"components": [2]}},
}


@dataclass(frozen=True)
class Kind:
    maker: str
    response: str = "y"
    random: str = ""
    options: dict = field(default_factory=dict)
    cluster: str | None = None
    is_sparse: bool = False

    def takes(self, argument):
        return argument in inspect.signature(PUBLIC[self.maker]).parameters

    def given(self, **options):
        return replace(self, options=self.options | options)

    @property
    def family(self):
        family = self.options.get("family", "gaussian")
        return getattr(family, "name", family)

    @property
    def is_path(self):
        return self.takes("lambdas") or self.takes("components")

    @property
    def is_generalised(self):
        return self.takes("link")

    @property
    def is_ordinal(self):
        return self.family == "ordinal"

    @property
    def has_zero_part(self):
        return "zero" in self.options or "hurdle" in self.options

    @property
    def is_further(self):
        """Whether its likelihood is no exponential family."""
        return self.family not in RESPONSES or self.has_zero_part

    @property
    def is_robust(self):
        return self.cluster is not None or "cov" in self.options

    def route(self):
        """A crossing that is sparse by nature has thousands of rows, so a small one is sent that way."""
        sparse = mock.patch("lmx.models.mixed._model.is_sparse_crossing", return_value=True)
        return sparse if self.is_sparse else contextlib.nullcontext()

    def fit(self, data=DATA, fixed="x + f", **options):
        formula = " + ".join(filter(None, [f"{self.response} ~ {fixed}", self.random]))
        with self.route():
            fit = PUBLIC[self.maker](formula, data, **self.options | options)
        return fit if self.cluster is None else lmx.robust(fit, self.cluster)

    def fit_response(self, y, **options):
        """To a response in the form that `simulate` gives."""
        response = "cbind(new, n - new)" if "cbind" in self.response else "new"
        return replace(self, response=response).fit(DATA.assign(new=y), **options)


def _families(plain):
    if not plain.takes("family"):
        return {"": plain}
    kinds = {}
    for family, response in RESPONSES.items():
        link = (
            {"link": "log"}
            if plain.takes("link") and (family == "gamma" or (family == "gaussian" and plain.random))
            else {}
        )
        kinds[family] = replace(plain, response=response).given(family=family, **link)
        try:  # a family is checked before the data are
            kinds[family].fit(data=DATA.iloc[:0])
        except lmx.LmxError as error:
            if "family" in str(error):
                del kinds[family]
    return kinds


def _variants(plain):
    families = _families(plain)
    yield from families.items()
    usual = families.get("poisson", plain)
    continuous = families.get("gamma", families.get("gaussian", plain))
    yield "with weights", continuous.given(weights="w")
    yield "with a subset", usual.given(subset="keep")
    yield "of a root", replace(continuous, response=f"sqrt({continuous.response})")
    if plain.takes("offset"):
        yield "with an offset", usual.given(offset="o")
    if "binomial" in families:
        yield "of cbind", replace(families["binomial"], response="cbind(s, n - s)")
        yield "binomial with counts", families["binomial"].given(weights="cases")
        yield "poisson with counts", usual.given(weights="cases")
    if plain.takes("link"):
        yield "probit", families["binomial"].given(link="probit")
        yield "gamma identity", families["gamma"].given(link="identity")
    for name, (response, options) in FURTHER.items():
        if plain.takes("zero") and (name in MIXED_TOO or not plain.random):
            yield f"further {name}", replace(plain, response=response).given(**options)
    if plain.takes("relation"):
        yield "related", plain.given(relation={"g": RELATION})
        yield "with an ar1 term", replace(plain, response="drift", random="ar1(0 + factor(season) | g)")
    if plain.takes("correlation"):
        yield "with AR(1)", plain.given(correlation=lmx.AR1("g", time="t"))
    if plain.random:
        yield "crossed", replace(usual, random="(1 | g) + (1 | b)")
    if plain.maker == "lmer":
        yield "with slopes", replace(plain, random="(x | g)").given(reml=False)
        yield "sparse", replace(plain, random="(1 | g) + (1 | b)", is_sparse=True)
    if plain.takes("cov"):
        yield "HC3", plain.given(cov="HC3")
    if not plain.is_path and plain.maker != "glmer":
        yield "robust", replace(usual, cluster="g")


KINDS = {
    f"{maker} {variant}".strip(): kind
    for maker in MAKERS
    for variant, kind in _variants(Kind(maker, **NEEDS.get(maker, {})))
}
PLAIN = [next(name for name, kind in KINDS.items() if kind.maker == maker) for maker in MAKERS]


@functools.cache
def fitted(name):
    return KINDS[name].fit()


def estimates(fit):
    others = fit.varcomp.estimate if hasattr(fit, "varcomp") else pd.Series({"sigma": fit.sigma})
    return pd.concat([fit.coef, others])
