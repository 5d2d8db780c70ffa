"""The pure functions against the labelled interface, SciPy's densities and differences of refits."""

import re
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import close, noise, python
from kinds import DATA, KINDS, PLAIN, fitted
from scipy import stats

import lmx
from lmx import functional as F

QUICK = ["lm", "lmer with slopes", "gls with AR(1)", "glm gamma", "glmer of cbind"]
REFUSED = "lmer with an ar1 term"
# Each kind compiles programs of its own, in up to a minute. glmer's rows and links take the same code as glm's.
OF_GLMERS_ROWS = "glmer (.*(subset|root|offset|counts|identity)|probit)"
OF_ANY_ROWS = "(lmer|gls|mmrm) .*(subset|root|offset|identity)|glmer (gamma|gaussian)"


def kinds(is_concerned=lambda kind: True, quick=QUICK, skips=OF_GLMERS_ROWS):
    names = [name for name, kind in KINDS.items() if not kind.is_path and not kind.is_robust and is_concerned(kind)]
    names = [name for name in names if name != REFUSED and not re.search(skips, name)]
    marked = [pytest.param(name, marks=[] if name in quick else [pytest.mark.slow]) for name in names]
    return pytest.mark.parametrize("name", marked)


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64():
        yield


def values(fit):
    return np.append(fit.coef, fit._variance_estimates)


def flat(estimates):
    return jnp.concatenate([estimates.coef, estimates.varcomp, estimates.se, estimates.loglik[..., None]], axis=-1)


def labelled(fit):
    return np.concatenate([values(fit), fit.se, [fit.loglik]])


@kinds()
def test_a_batch_of_fits_equals_the_labelled_fits(name):
    fit = fitted(name)
    model = F.model(fit)
    assert model.coef_names == list(fit.coef.index) and model.index.equals(fit.fitted.index)
    other = model.y[::-1] if "cbind" not in fit.formula and "sqrt" not in fit.formula else model.y
    found = jax.vmap(F.fit, (None, 0))(model, np.stack([model.y, other, np.nan * model.y]))
    assert found.converged.tolist() == [True, True, False]
    close(flat(found)[0], labelled(fit), 1e-4, 1e-6, missing=True)
    refit = lmx.refit(fit, pd.DataFrame({"y": other}, model.index))
    close(found.coef[1], refit.draws.iloc[0, : len(fit.coef)], 1e-3, 1e-4)


@kinds(lambda kind: "quasi" not in kind.family and not (kind.maker == "glm" and kind.family in ("gamma", "gaussian")))
def test_the_likelihood_peaks_at_the_fit_and_its_curvature_gives_the_standard_errors(name):
    fit = fitted(name)
    count = len(fit.coef)
    model, varcomp = F.model(fit), values(fit)[count:]
    if getattr(fit, "reml", False) or fit.maker == "lm":
        value, slope = jax.value_and_grad(F.restricted_loglik, 2)(model, model.y, varcomp)
    else:
        value, slope = jax.value_and_grad(lambda v: F.loglik(model, model.y, v[:count], v[count:]))(values(fit))
    close(slope, 0, 0, 1e-3)
    if fit.maker != "lm":
        close(value, fit.loglik)
    if fit.maker == "glmer":
        hessian = jax.hessian(lambda v: F.loglik(model, model.y, v[:count], v[count:]))(values(fit))
        close(np.sqrt(np.diag(np.linalg.inv(-hessian))), np.append(fit.se, fit.varcomp.se), 1e-4)


@pytest.mark.parametrize("name", ["glm negative_binomial", pytest.param("glmer of cbind", marks=pytest.mark.slow)])
def test_second_derivatives_pass_through_a_users_loops(name):
    fit = fitted(name)
    model, at, count = F.model(fit), values(fit), len(fit.coef)

    def plain(v):
        return F.loglik(model, model.y, v[:count], v[count:])

    def looped(v):
        twice = jnp.stack([v, v])[:, None]
        return jax.lax.map(lambda share: share * jax.lax.map(jax.vmap(plain), twice).mean(), jnp.full(2, 0.5)).sum()

    step, slope = 1e-5 * noise(len(at)), jax.jit(jax.grad(plain))
    expected = (slope(at + step) - slope(at - step)) / 2
    close(jax.jvp(jax.grad(looped), (at,), (step,))[1], expected, 1e-5)
    close(jax.grad(lambda v: jax.grad(looped)(v) @ step)(at), expected, 1e-5)


@kinds(lambda kind: kind.family in ("gaussian", "gamma"), quick=["lmer", "glm gamma"], skips=OF_ANY_ROWS)
def test_a_fits_derivative_is_that_of_its_refits(name):
    fit = fitted(name)
    model = F.model(fit)
    step = 1e-3 * noise(len(model.y))
    _, forward = jax.jvp(lambda y: flat(F.fit(model, y)), (model.y,), (step,))
    designs = (replace(fit._design, y=model.y + sign * step) for sign in (1, -1))
    up, down = (replace(fit._model, design=design).fit() for design in designs)
    close(forward, (labelled(up) - labelled(down)) / 2, 5e-3, 3e-7)
    close(jax.grad(lambda y: F.fit(model, y).varcomp[0])(model.y) @ step, forward[4], 1e-6)


@kinds(lambda kind: "quasi" not in kind.family and "weights" not in kind.options)
def test_samples_have_the_distribution_of_simulate(name):
    fit = fitted(name)
    model, (coef, varcomp) = F.model(fit), np.split(values(fit), [len(fit.coef)])
    drawn = np.asarray(
        jax.vmap(lambda key: F.sample(model, key, coef, varcomp))(jax.random.split(jax.random.key(1), 1500))
    )
    simulated = lmx.simulate(fit, 1500, seed=1).to_numpy().T
    for summary in (lambda y: y[:, 0], lambda y: y[:, :6].sum(1), lambda y: y.sum(1), lambda y: np.diff(y).std(1)):
        assert stats.ks_2samp(summary(drawn), summary(simulated)).pvalue > 1e-4


@pytest.mark.slow
def test_an_autoregressive_term_is_refused_by_name():
    with pytest.raises(lmx.LmxError, match="needs unstructured random terms, not ar1"):
        F.model(fitted(REFUSED))


def test_the_likelihood_elsewhere_is_the_density():
    model = F.model("y ~ x + (x | g)", DATA, weights="w", offset="o", correlation=lmx.AR1("g", "t"))
    x, same = np.column_stack([np.ones(180), DATA.x]), np.equal.outer(*[DATA.g.to_numpy()] * 2)
    lags, scale = np.abs(np.subtract.outer(*[DATA.t.to_numpy()] * 2)), DATA.w.to_numpy() ** -0.5
    for sd, slope_sd, rho in [(0.8, 0.4, 0.3), (0.8, 0.4, -1.0), (0.0, 0.4, np.nan)]:
        between = np.nan_to_num(rho) * sd * slope_sd
        random = x @ [[sd**2, between], [between, slope_sd**2]] @ x.T
        covariance = same * (random + 1.44 * (-0.3) ** lags * np.outer(scale, scale))
        expected = stats.multivariate_normal(x @ [9, 1] + DATA.o, covariance).logpdf(DATA.y)
        close(F.loglik(model, model.y, [9, 1], [sd, slope_sd, rho, -0.3, 1.2]), expected)
    for impossible in [(-1, 1, 0, 0, 1), (1, 1, 1.1, 0, 1), (1, 1, 0, 1.1, 1), (1, 1, 0, 0, -1)]:
        assert np.isnan(F.loglik(model, model.y, [9, 1], impossible))
        assert np.isnan(F.sample(model, jax.random.key(0), [9, 1], impossible)).all()
    gamma = F.model("time ~ x", DATA, "gamma", "log", weights="w")
    law = stats.gamma(DATA.w / 0.09, scale=np.exp(x @ [1, 0.1]) * 0.09 / DATA.w)
    close(F.loglik(gamma, gamma.y, [1, 0.1], [0.3]), law.logpdf(DATA.time).sum())


@pytest.mark.parametrize("name", [name for name in PLAIN if KINDS[name].maker in ("lm", "lmer", "gls", "glm", "glmer")])
def test_a_model_from_a_formula_finds_the_same_fit(name):
    fit = fitted(name)
    model = F.model(fit.formula, DATA, **KINDS[name].options)
    close(flat(F.fit(model, model.y)), labelled(fit), 1e-4, 1e-6)


def test_a_singular_fit_stays_on_its_boundary_under_a_gradient():
    model = F.model("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff2"))
    slopes, residuals = jax.jacrev(lambda y: F.fit(model, y).varcomp)(model.y), model.y - model.y.mean()
    assert F.fit(model, model.y).varcomp[0] == 0 and not slopes[0].any()
    close(slopes[1], residuals / residuals.std(ddof=1) / 29, 1e-6)


def test_separation_and_an_exact_fit_do_not_converge():
    binary, normal = F.model("hit ~ x", DATA, "binomial"), F.model("y ~ x + (1 | g)", DATA)
    assert not F.fit(binary, 1.0 * (DATA.x > 1)).converged and not F.fit(binary, 2 * binary.y).converged
    assert not F.fit(normal, 3 + 2 * DATA.x).converged


def test_rows_are_dropped_and_labels_matched():
    data = DATA.assign(x=DATA.x.mask(DATA.t == 2), twice=2 * DATA.x)
    model, fit = F.model("y ~ x + twice", data), lmx.lm("y ~ x + twice", data)
    assert model.index.equals(DATA.index[DATA.t != 2])
    close(flat(F.fit(model, data.y[::-1])), labelled(fit), missing=True)
    close(F.loglik(model, model.y, fit.coef[::-1], [np.sqrt(fit.rss / 150)]), fit.loglik)


def test_bad_input_is_refused_by_name():
    model, counts = F.model(fitted("lmer")), F.model(fitted("glm quasipoisson"))
    coef = np.zeros(4)
    for call, cause in [
        (lambda: jax.jit(F.loglik)(model, model.y, coef, jnp.ones(3)), r"varcomp must have the shape \(2,\)"),
        (lambda: F.fit(model, model.y[:, None]), "y must have the shape"),
        (lambda: F.fit(fitted("lmer"), model.y), "must come from lmx.functional.model"),
        (lambda: F.model(fitted("lmer"), reml=False), "brings its own"),
        (lambda: F.model(fitted("lmer robust")), "no CR2 covariance"),
        (lambda: F.model(fitted("ridge")), "needs a fit from"),
        (lambda: F.model("count ~ x", DATA, "poisson", correlation=lmx.AR1("g")), "for normal errors"),
        (lambda: F.loglik(counts, counts.y, coef, [1]), "has no likelihood"),
        (lambda: F.sample(counts, jax.random.key(0), coef, [1]), "no distribution"),
        (lambda: F.restricted_loglik(counts, counts.y, [1]), "no restricted likelihood"),
        (lambda: jax.hessian(lambda y: F.fit(model, y).loglik)(model.y), "first derivatives only"),
    ]:
        with pytest.raises(lmx.LmxError, match=cause):
            call()
    with jax.enable_x64(False), pytest.raises(lmx.LmxError, match="enable_x64"):
        F.fit(model, model.y)


def replicate(model, fit):
    coef, varcomp = np.split(values(fit), [len(fit.coef)])
    return lambda key: flat(F.fit(model, F.sample(model, key, coef, varcomp)))


@kinds(lambda kind: kind in [KINDS[name] for name in [*QUICK, "lmer sparse", "mmrm"]], quick=[])
def test_a_bootstrap_lowers_for_cuda_with_no_host_callback(name):
    batch = jax.jit(jax.vmap(replicate(F.model(fitted(name)), fitted(name))))
    text = jax.export.export(batch, platforms=["cuda"])(jax.random.split(jax.random.key(0), 64)).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text


@pytest.mark.slow
@pytest.mark.parametrize("name", [*QUICK, "lmer sparse", "lmer with AR(1)", "glmer negative_binomial", "mmrm"])
def test_sharded_replicates_equal_those_of_one_device(name):
    code = f"""
import sys; sys.path[:0] = {sys.path!r}
import jax, numpy as np
from jax.sharding import Mesh, PartitionSpec as P
from test_functional import F, close, fitted, replicate, values
fit = fitted({name!r})
with jax.enable_x64():
    batch, keys = jax.vmap(replicate(F.model(fit), fit)), jax.random.split(jax.random.key(0), 4)
    sharded = jax.shard_map(batch, mesh=Mesh(np.array(jax.devices()), ("k",)), in_specs=P("k"), out_specs=P("k"))
    close(jax.jit(sharded)(keys), jax.jit(batch)(keys), 1e-4, 1e-5, missing=True)
    if fit.maker == "lmer":
        model = F.model(fit)
        batch, ys = jax.vmap(jax.grad(lambda y: F.fit(model, y).varcomp[0])), np.stack([model.y, model.y**2])
        mesh = Mesh(np.array(jax.devices()), ("k",))
        sharded = jax.shard_map(batch, mesh=mesh, in_specs=P("k"), out_specs=P("k"), check_vma=False)
        close(jax.jit(sharded)(ys), jax.jit(batch)(ys), 1e-4, 1e-6)
    if {name!r} in ("lmer with slopes", "glmer of cbind"):
        model, count = F.model(fit), len(fit.coef)
        batch = jax.vmap(jax.grad(lambda v: F.loglik(model, model.y, v[:count], v[count:])))
        mesh, points = Mesh(np.array(jax.devices()), ("k",)), np.outer([0.8, 0.9], values(fit))
        sharded = jax.shard_map(batch, mesh=mesh, in_specs=P("k"), out_specs=P("k"))
        close(jax.jit(sharded)(points), jax.jit(batch)(points))
print(len(jax.devices()))
"""
    assert python(code, XLA_FLAGS="--xla_force_host_platform_device_count=2").strip() == "2"
