"""A family that exists in this file alone, and so shows that no other code needs to know of it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import close
from scipy import optimize, stats

import lmx
from lmx.kernels.algebra._arrays import namespace
from lmx.kernels.sampling._random import to_normal
from lmx.models.families._exponential import ExponentialFamily
from lmx.models.families._own_parameter import DISPERSION


class InverseGaussian(ExponentialFamily):
    name = "inverse_gaussian"
    links = ("log",)
    parameters = (DISPERSION,)

    def variance(self, mean, phi):
        return mean**3

    def kernel(self, y, eta, phi):
        return -((y / self.link.mean(eta) - 1) ** 2) / (2 * phi * y)

    def normaliser(self, y, phi):
        return -namespace(phi).log(2 * np.pi * phi) / 2 + 0 * y

    def constant(self, y, trials):
        return -1.5 * namespace(y).log(y)

    def saturated(self, y, phi):
        return 0 * y

    def draw(self, numbers, mean, weights, phi):
        # Michael, Schucany and Haas: one of the two values that give a chi-square. exp(−exponential) is uniform.
        half = mean * phi / weights * to_normal(numbers.uniform()) ** 2 / 2
        ratio = 1 + half + jnp.sqrt(half * (half + 2))
        return jnp.where(jnp.exp(-numbers.gamma(1.0)) < ratio / (1 + ratio), mean / ratio, mean * ratio)

    def faults(self, y, trials):
        return [(y <= 0, "must be positive")]


def law(mean, phi):
    return stats.invgauss(mean * phi, scale=1 / phi)


def deviances(y, mean):
    return (y - mean) ** 2 / (y * mean**2)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(22)
    table = pd.DataFrame({"g": np.arange(200) // 8, "x": rng.normal(size=200), "f": rng.choice(["a", "b"], 200)})
    mean = np.exp(0.3 * table.x + 0.4 * (table.f == "b") + 0.4 * rng.normal(size=25)[table.g])
    return table.assign(y=rng.wald(mean, 8.0))


@pytest.fixture(scope="module")
def plain(data):
    return lmx.glm("y ~ x + f", data, InverseGaussian)


@pytest.fixture(scope="module")
def mixed(data):
    return lmx.glmer("y ~ x + f + (1 | g)", data, InverseGaussian, nodes=15)


def least_deviance(x, y, offset=0.0):
    def residuals(coef):
        return (y * np.exp(-x @ coef - offset) - 1) / np.sqrt(y)

    found = optimize.least_squares(residuals, np.zeros(x.shape[1]), xtol=1e-15, ftol=1e-15, gtol=1e-15)
    return found.x, 2 * found.cost


def test_glm_minimises_the_deviance(plain, data):
    coef, deviance = least_deviance(plain.model_matrix.to_numpy(), data.y.to_numpy())
    close(plain.coef, coef, 1e-6)
    close(plain.deviance, deviance)
    close(plain.loglik, law(plain.fitted, deviance / 200).logpdf(data.y).sum())
    close(lmx.update(plain, ". ~ . - f").coef, lmx.glm("y ~ x", data, InverseGaussian).coef)
    with pytest.raises(lmx.LmxError, match="inverse_gaussian response must be positive"):
        lmx.glm("x ~ f", data, InverseGaussian)


def test_glmer_maximises_the_integrated_density(mixed, data):
    x, effects = mixed.model_matrix.to_numpy(), np.linspace(-7, 7, 1401)

    def loglik(values):
        means = np.exp((x @ values[:3])[:, None] + values[3] * effects)
        by_group = law(means, values[4] ** 2).logpdf(data.y.to_numpy()[:, None]).reshape(25, 8, -1).sum(1)
        return np.log(np.trapezoid(np.exp(by_group) * stats.norm.pdf(effects), effects)).sum()

    best = np.append(mixed.coef, mixed.varcomp.estimate)
    close(mixed.loglik, loglik(best), 1e-6)
    assert all(loglik(best + step) < loglik(best) for step in 1e-3 * np.vstack([np.eye(5), -np.eye(5)]))


def test_simulate_draws_from_it(plain):
    drawn = lmx.simulate(plain, 200, seed=1).to_numpy()
    chances = law(plain.fitted.to_numpy()[:, None], plain.dispersion).cdf(drawn)
    assert stats.kstest(chances.ravel(), "uniform").pvalue > 0.01


@pytest.mark.parametrize("which", ["plain", "mixed"])
def test_bootstrap_equals_a_loop(which, request, data):
    fit = request.getfixturevalue(which)
    drawn, boot = lmx.simulate(fit, 2, seed=2), lmx.bootstrap(fit, 2, seed=2)
    close(boot.draws[fit.coef.index], [lmx.update(fit, data=data.assign(y=drawn[i])).coef for i in drawn], 1e-4, 1e-5)


def test_profile_ends_where_the_deviance_has_risen_enough(plain, mixed, data):
    x, ends = plain.model_matrix, lmx.profile(plain).confint().loc["x", ["lower", "upper"]]
    for end in ends:
        _, deviance = least_deviance(x.drop(columns="x").to_numpy(), data.y.to_numpy(), end * data.x.to_numpy())
        close((deviance - plain.deviance) / plain.dispersion, stats.chi2.ppf(0.95, 1), 1e-3)
    end = lmx.profile(mixed).confint().loc["x", "upper"]
    fixed = lmx.glmer("y ~ f + (1 | g)", data, InverseGaussian, nodes=15, offset=end * data.x)
    close(2 * (mixed.loglik - fixed.loglik), stats.chi2.ppf(0.95, 1), 1e-3)


def test_emmeans_go_back_through_its_link(plain, data):
    grid = pd.DataFrame({"x": data.x.mean(), "f": ["a", "b"]})
    close(lmx.emmeans(plain, "f").back_transform().table["estimate"], plain.predict(grid))


@pytest.mark.parametrize("which", ["plain", "mixed"])
def test_cross_validate_scores_by_its_deviance(which, request, data):
    fit, fold = request.getfixturevalue(which), np.arange(200) % 2
    predicted = pd.concat([lmx.update(fit, data=data[fold != i]).predict(data[fold == i]) for i in (0, 1)])
    close(lmx.cross_validate(fit, folds=fold).table["deviance"], deviances(data.y, predicted).mean(), 1e-4)


def test_its_programs_are_not_kept_on_disk(data, tmp_path, monkeypatch):
    class Edited(InverseGaussian):
        """Its code may differ in the next process, and nothing would tell."""

    monkeypatch.setenv("LMX_CACHE_DIR", str(tmp_path))
    assert lmx.glmer("y ~ x + (1 | g)", data, Edited).converged
    assert not list(tmp_path.iterdir())
