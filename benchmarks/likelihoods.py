"""Zero-inflated and ordinal models beside glmmTMB and ordinal; related groups; and how cost grows with the rows."""

import numpy as np
import pandas as pd

import lmx

from .harness import agree, best, compiled, duration, in_r, peak_gigabytes, table, versus
from .large import from_r

OWLS = "SiblingNegotiation ~ FoodTreatment + SexParent + offset(log(BroodSize)) + (1 | Nest)"
WINE = "rating ~ temp + contact + (1 | judge)"
GROWING = {
    "zero-inflated Poisson": ("count", {"family": "poisson", "zero": "~ x"}),
    "negative binomial 1, with a hurdle": ("count", {"family": "negative_binomial_1", "hurdle": "~ x"}),
    "beta, with a dispersion formula": ("share", {"family": "beta", "dispersion": "~ x"}),
    "beta-binomial": ("cbind(successes, 8 - successes)", {"family": "beta_binomial"}),
    "Student's t": ("wild", {"family": "student_t"}),
    "ordinal": ("grade", {"family": "ordinal"}),
}


def _replicate(name: str, fit: lmx.Fit, count: int, peer: str, theirs: list[float] | None) -> list[str]:
    seconds, compiling, boot = compiled(lambda: lmx.bootstrap(fit, count, seed=1, progress=False), 2)
    if theirs:
        agree(
            f"{name}, likelihood below {peer}'s", np.maximum(theirs[1:] - boot.loglik[: len(theirs) - 1], 0), 0, 0, 1e-3
        )
    name = f"a replicate of {name}; {(boot.status == 'failed').sum()} of {count:,} failed"
    return versus(name, seconds / count, compiling, peer, theirs)


def owls(loops: int = 5) -> list[list[str]]:
    """The data come from R, whose package's licence keeps them out of lmx."""
    columns = ["SiblingNegotiation", "FoodTreatment", "SexParent", "BroodSize", "Nest"]
    if (data := from_r("glmmTMB", "Owls", columns)) is None:
        return []
    seconds, compiling, fit = compiled(lambda: lmx.glmer(OWLS, data, "poisson", zero="~ 1"), 5)
    model = f"glmmTMB({OWLS}, d, poisson, ziformula = ~1)"
    one = in_r("glmmTMB", f"run <- best(function() {model}); report(run$seconds, logLik(run$value))", data)
    if one:
        agree("Owls, glmmTMB's likelihood", fit.loglik, one[1], 0, 1e-4)
    code = f"""
        m <- {model}; one <- function(i) logLik(refit(m, d[[paste0("y", i)]]))
        run <- best(function() sapply(1:{loops} - 1, one), 2); report(run$seconds / {loops}, run$value)
    """
    refits = in_r("glmmTMB", code, data.join(lmx.simulate(fit, loops, seed=1).add_prefix("y")))
    single = versus("one fit of zero-inflated Owls", seconds, compiling, "glmmTMB", one)
    return [single, _replicate("it", fit, 10_000, "glmmTMB", refits)]


def wine(loops: int = 5) -> list[str]:
    data = lmx.datasets.load("wine")
    fit = lmx.glmer(WINE, data, "ordinal")
    code = f"""
        one <- function(i) {{ d$rating <- ordered(d[[paste0("y", i)]]); logLik(suppressWarnings(clmm({WINE}, d))) }}
        run <- best(function() sapply(1:{loops} - 1, one), 2); report(run$seconds / {loops}, run$value)
    """
    theirs = in_r("ordinal", code, data.join(lmx.simulate(fit, loops, seed=1).add_prefix("y")))
    return _replicate("ordinal wine", fit, 20_000, "clmm", theirs)


def related(individuals: int = 2000, responses: int = 10_000) -> list[str]:
    """The whole job: the decomposition, the fit, and the refits."""
    rng = np.random.default_rng(0)
    markers = rng.normal(size=(individuals, 3000)) / np.sqrt(3000)
    y = markers @ rng.normal(size=(3000, responses)) + rng.normal(size=(individuals, responses))
    data = pd.DataFrame({"y": y[:, 0], "x": rng.normal(size=individuals), "animal": range(individuals)})
    relation = {"animal": pd.DataFrame(markers @ markers.T)}

    def job() -> lmx.Refitted:
        return lmx.refit(lmx.lmer("y ~ x + (1 | animal)", data, relation=relation), y, progress=False)

    seconds, compiling, refits = compiled(job, 1)
    name = f"{responses:,} responses of {individuals:,} related individuals; {(refits.status == 'failed').sum()} failed"
    return versus(name, seconds, compiling, "", None)


def grouped(rows: int) -> pd.DataFrame:
    """In groups of twenty."""
    rng = np.random.default_rng(0)
    group, x = np.arange(rows) // 20, rng.normal(size=rows)
    eta = 0.4 * x + 0.6 * rng.normal(size=rows // 20)[group]
    share = rng.beta(6 / (1 + np.exp(-eta)), 6 / (1 + np.exp(eta))).clip(1e-9, 1 - 1e-9)
    count = rng.poisson(np.exp(1 + eta) * rng.gamma(5, 0.2, rows)) * (rng.uniform(size=rows) < 0.7)
    responses = {"count": count, "share": share, "successes": rng.binomial(8, share)}
    responses |= {
        "wild": eta + rng.standard_t(4, rows),
        "grade": np.digitize(eta + rng.logistic(size=rows), [-1, 0, 1]),
    }
    return pd.DataFrame({"x": x, "g": group, **responses})


def fit_growing(name: str, data: pd.DataFrame) -> lmx.GeneralisedMixedFit:
    response, options = GROWING[name]
    return lmx.glmer(f"{response} ~ x + (1 | g)", data, **options)


def growth(name: str) -> list[str]:
    times = []
    for data in map(grouped, (10_000, 100_000)):
        agree(f"{name} on {len(data):,} rows, converged", fit_growing(name, data).converged, 1)
        times.append(best(lambda data=data: fit_growing(name, data), 1)[0])
    peak = peak_gigabytes(f"from benchmarks.likelihoods import *; fit_growing({name!r}, grouped(100_000))")
    return [name, *map(duration, times), f"{times[1] / times[0]:.1f}", f"{peak:.2f} GB"]


def run() -> None:
    table("Further likelihoods", ["job", "lmx", "compile", "peer", "speed"], [*owls(), wine(), related()])
    header = ["one compiled fit, with (1 | g)", "10,000 rows", "100,000 rows", "ratio", "peak memory at 100,000"]
    table("Ten times the rows", header, [growth(name) for name in GROWING])
