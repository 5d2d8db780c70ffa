"""Related groups and autoregressive effects, against the dense covariance of all rows."""

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import close
from scipy import stats

import lmx
from lmx import functional

LABELS = [f"a{number}" for number in range(50)]


def _genomic(markers):
    """With fewer markers than animals it is singular."""
    genes = np.random.default_rng(1).normal(size=(50, markers)) * np.linspace(0.7, 1.5, 50)[:, None]
    return pd.DataFrame(genes @ genes.T / markers, LABELS, LABELS)


def _herd(relation, rows):
    """The last ten animals have no rows."""
    rng = np.random.default_rng(2)
    values, axes = np.linalg.eigh(relation)
    effects = axes * np.sqrt(np.maximum(values, 0)) @ rng.normal(size=(50, 2))
    animal, dam, pen = np.arange(rows) % 40, rng.integers(30, 45, rows), rng.integers(6, size=rows)
    data = pd.DataFrame({"animal": np.take(LABELS, animal), "dam": np.take(LABELS, dam), "pen": pen})
    data = data.assign(x=rng.normal(size=rows), w=rng.uniform(0.5, 2, rows), same=data.animal)
    of_pens = rng.normal(size=6)[pen] + rng.normal(size=6)[pen] * data.x
    return data.assign(y=data.x + 2 * effects[animal, 0] + effects[dam, 1] + of_pens + rng.normal(size=rows))


MODELS = {
    "one row each": ("(1 | animal)", ["animal"], 20, 40, None),
    "weighted, with pens": ("(1 | animal) + (x | pen)", ["animal"], 80, 120, "w"),
    "two relations": ("(1 | dam) + (1 | animal) + (1 | pen)", ["animal", "dam"], 30, 120, None),
}


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    terms, related, markers, rows, weights = MODELS[request.param]
    relation = _genomic(markers)
    data, shuffled = _herd(relation, rows), relation.iloc[::-1].sample(frac=1, axis=1, random_state=0)
    fit = lmx.lmer(f"y ~ x + {terms}", data, weights=weights, relation=dict.fromkeys(related, shuffled))
    return fit, data, dict.fromkeys(related, relation)


def of_effects(fit, relations, left, right, varcomp=None):
    """The covariance of two tables' random parts."""
    values, total = fit.varcomp.estimate if varcomp is None else varcomp, 0
    for name in fit.ranef:
        same = left[name].to_numpy()[:, None] == right[name].to_numpy()
        same = relations[name].loc[left[name], right[name]].to_numpy() if name in relations else same
        sd, slope = values[f"sd(Intercept|{name})"], values.get(f"sd(x|{name})", 0)
        joint = values.get(f"cor(Intercept,x|{name})", 0) * sd * slope
        first, second = left.x.to_numpy()[:, None], right.x.to_numpy()
        total = total + same * (sd**2 + joint * (first + second) + slope**2 * first * second)
    return total


def covariance(fit, data, relations, varcomp=None):
    sigma = fit.sigma if varcomp is None else varcomp["sigma"]
    return of_effects(fit, relations, data, data, varcomp) + np.diag(sigma**2 / fit.weights)


def restricted_loglik(v, x, y):
    information = x.T @ np.linalg.solve(v, x)
    residuals = y - x @ np.linalg.solve(information, x.T @ np.linalg.solve(v, y))
    own = stats.multivariate_normal(cov=v).logpdf(residuals)
    return own - np.linalg.slogdet(information / (2 * np.pi))[1] / 2


def test_it_maximises_the_restricted_likelihood(case):
    fit, data, relations = case
    x, best = fit.model_matrix.to_numpy(), fit.varcomp.estimate

    def loglik(varcomp):
        return restricted_loglik(covariance(fit, data, relations, varcomp), x, data.y.to_numpy())

    close(fit.loglik, loglik(best), 1e-9)
    close([loglik(best + step) - loglik(best - step) for step in 1e-4 * np.eye(len(best))], 0 * best, 0, 1e-8)
    close(fit.vcov, np.linalg.inv(x.T @ np.linalg.solve(covariance(fit, data, relations), x)), 1e-7)


def test_animals_without_rows_are_predicted_by_their_relatives(case):
    fit, data, relations = case
    new = data.head(14).assign(animal=LABELS[36:], dam=LABELS[:14])
    x, new_x = fit.model_matrix.to_numpy(), np.c_[np.ones(14), new.x]

    def predictor_and_variance(varcomp):
        v, cross = covariance(fit, data, relations, varcomp), of_effects(fit, relations, new, data, varcomp)
        gain = np.linalg.solve(v, cross.T).T
        missed = new_x - gain @ x
        of_fixed = missed @ np.linalg.solve(x.T @ np.linalg.solve(v, x), missed.T)
        return gain, np.diag(of_effects(fit, relations, new, new, varcomp) - gain @ cross.T + of_fixed)

    (gain, variance), table = predictor_and_variance(fit.varcomp.estimate), fit.predict(new, "confidence")
    close(table["fit"], new_x @ fit.coef + gain @ (data.y - x @ fit.coef), 1e-7)
    close(table["se"], np.sqrt(variance), 1e-7)
    steps = 1e-5 * fit._variance_root().T
    slopes = [
        np.subtract(*(predictor_and_variance(fit.varcomp.estimate + s * step)[1] for s in (1, -1))) for step in steps
    ]
    df = 2 * variance**2 / np.sum(np.square(slopes) / 4e-10, axis=0)
    close(table["upper"] - table["fit"], stats.t.ppf(0.975, df) * table["se"], 1e-5)
    assert sorted(fit.ranef["animal"].index) == sorted(fit.ranef_se["animal"].index) == sorted(LABELS)
    close(np.diag(lmx.hat_matrix(fit)), lmx.influence(fit).leverage)


@pytest.mark.slow
def test_batches_equal_a_loop(case):
    fit, data, relations = case
    drawn, v = lmx.simulate(fit, 3000, seed=0), covariance(fit, data, relations)
    assert np.abs(np.cov(drawn) - v).max() < 0.13 * v.max()
    responses = drawn.iloc[:, :2].assign(gappy=data.y.mask(data.index < 3))
    singles = [lmx.update(fit, data=data.assign(y=y)) for _, y in responses.items()]
    close(lmx.refit(fit, responses).loglik, [single.loglik for single in singles], 0, 1e-6)
    close(lmx.bootstrap(fit, 3000, seed=1).draws.iloc[:, :2].std(), lmx.refit(fit, drawn).draws.iloc[:, :2].std(), 0.08)
    fold = np.arange(len(data)) % 4
    parts = [lmx.update(fit, data=data[fold != k]).predict(data[fold == k]) for k in range(4)]
    close(lmx.cross_validate(fit, fold).predictions.iloc[:, 0], pd.concat(parts).sort_index(), 1e-3, 1e-3)


@pytest.mark.slow
def test_profile_kenward_roger_and_functional_take_it():
    relation = _genomic(20)
    data = _herd(relation, 80)
    fit = lmx.lmer("y ~ x + (1 | animal)", data, reml=False, relation={"animal": relation})
    end = lmx.profile(fit).confint().loc["x", "upper"]
    close(2 * (fit.loglik - lmx.update(fit, ". ~ . - x", offset=end * data.x).loglik), stats.chi2.ppf(0.95, 1), 1e-4)
    model, v = functional.model(fit), covariance(fit, data, {"animal": relation})
    with jax.enable_x64():
        close(functional.fit(model, model.y).varcomp, fit.varcomp.estimate, 1e-5)
        keys = jax.random.split(jax.random.key(0), 3000)
        drawn = jax.vmap(lambda key: functional.sample(model, key, fit.coef, fit.varcomp.estimate))(keys)
    assert np.abs(np.cov(np.transpose(drawn)) - v).max() < 0.13 * v.max()
    independent = pd.DataFrame(np.eye(50), LABELS, LABELS)
    pair = (lmx.lmer(fit.formula, data, relation=each) for each in ({"animal": independent}, None))
    close(*(each.table(ddf="kenward-roger") for each in pair), 1e-5, 1e-9)


def _with(relation, formula="y ~ (1 | animal)", **options):
    return lmx.lmer(formula, _herd(_genomic(20), 80), relation=relation, **options)


def _skewed():
    relation = _genomic(20)
    relation.loc["a3", "a7"] += 0.5
    return relation


REFUSALS = {
    r"symmetric, but it has .* for \(a3, a7\)": lambda: _with({"animal": _skewed()}),
    "lacks 'a0'": lambda: _with({"animal": _genomic(20).iloc[1:, 1:]}),
    "square DataFrame": lambda: _with({"animal": np.eye(40)}),
    "no covariance matrix": lambda: _with({"animal": _genomic(20) - 0.3 * np.eye(50)}),
    "no grouping factor": lambda: _with({"animals": _genomic(20)}),
    "one effect for each group": lambda: _with({"animal": _genomic(20)}, "y ~ (x | animal)"),
    "takes no correlation=": lambda: _with({"animal": _genomic(20)}, correlation=lmx.AR1()),
    "no clusters are independent": lambda: lmx.bootstrap(_with({"animal": _genomic(20)}), cluster="animal"),
    "needs one factor and no intercept": lambda: _with(None, "y ~ ar1(x | animal)"),
    "profile needs unstructured random terms, not ar1": lambda: lmx.profile(sleep()).confint(),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_their_cause(message):
    with pytest.raises(lmx.LmxError, match=message):
        REFUSALS[message]()


def sleep():
    return lmx.lmer("Reaction ~ Days + ar1(0 + factor(Days) | Subject)", lmx.datasets.load("sleepstudy"))


def test_autoregressive_effects_are_errors_with_a_nugget():
    fit, data = sleep(), lmx.datasets.load("sleepstudy")
    errors = lmx.gls("Reaction ~ Days", data, correlation=lmx.Exponential("Days", group="Subject", nugget=True))
    close([fit.loglik, *fit.coef], [errors.loglik, *errors.coef], 1e-7)
    assert lmx.update(fit, ". ~ . + I(Days^2)").formula.endswith("ar1(0 + factor(Days) | Subject)")
    assert list(lmx.drop1(fit, random=True).df) == [2]


@pytest.mark.slow
def test_autoregressive_counts_agree_with_glmmtmb():
    """The values are those of glmmTMB 1.1.5."""
    fit = lmx.glmer("y ~ trt + ar1(0 + factor(period) | subject)", lmx.datasets.load("epil"), "poisson")
    close([fit.loglik, *fit.varcomp.estimate], [-660.2715, 0.97782, 0.900], 0, 6e-4)
    drawn = lmx.simulate(fit, 1, seed=0)[0]
    single = lmx.update(fit, data=lmx.datasets.load("epil").assign(y=drawn))
    close(lmx.bootstrap(fit, 20, seed=0).draws.iloc[0], [*single.coef, *single.varcomp.estimate], 1e-4)


def test_two_terms_may_hold_one_effect_with_a_warning():
    data = lmx.datasets.load("sleepstudy").assign(b=np.random.default_rng(0).normal(size=180))
    with pytest.warns(lmx.LmxWarning, match=r"sd\(Intercept\|Subject\).*sd\(Intercept.1\|Subject\).*hold the same"):
        fit = lmx.lmer("Reaction ~ Days + (1 + Days | Subject) + (1 + b | Subject)", data)
    inner, outer = (lmx.lmer(f"Reaction ~ Days + ({terms} | Subject)", data) for terms in ("Days", "Days + b"))
    assert inner.loglik - 1e-6 < fit.loglik < outer.loglik + 1e-6
    assert list(fit.ranef["Subject"]) == ["Intercept", "Days", "Intercept.1", "b"]
    close(fit.group_coef["Subject"].Intercept, fit.coef.Intercept + fit.ranef["Subject"].filter(like="Int").sum(axis=1))


def test_a_prediction_keeps_one_df_where_the_effects_can_hardly_be_told_from_the_errors():
    """Six times in each of twenty groups, with little noise beside the autoregressive effects."""
    rng, effects = np.random.default_rng(1), np.zeros((20, 6))
    effects[:, 0] = rng.normal(size=20)
    for time in range(1, 6):
        effects[:, time] = 0.6 * effects[:, time - 1] + 0.8 * rng.normal(size=20)
    group, time = np.divmod(np.arange(120), 6)
    data = pd.DataFrame({"g": group, "t": time, "y": effects.ravel() + 0.3 * rng.normal(size=120)})
    fit = lmx.lmer("y ~ 1 + ar1(0 + factor(t) | g)", data)
    vague = fit.predict(data.head(1), "confidence")
    close(vague.upper - vague.fit, stats.t.ppf(0.975, 1) * vague.se)


@pytest.mark.parametrize(
    ("times", "doubt"),
    [
        ([f"week {week}" for week in range(4, 14)], "the alphabet's order"),
        ([f"{day:02}/{month:02}/2021" for month in range(1, 6) for day in (14, 28)], "the alphabet's order"),
        (pd.Categorical([0, 1, 2, 3, 4, 5, 6, 7, 14, 28]), "not evenly spaced"),
        (pd.Categorical(list("abcdeghijk"), list("abcdefghijk")), "has no rows"),
    ],
)
def test_levels_that_may_not_be_steps_in_time_are_pointed_out(times, doubt):
    data = lmx.datasets.load("sleepstudy")
    data["time"] = pd.Series(times).take(data.Days).set_axis(data.index)
    with pytest.warns(lmx.LmxWarning) as caught:
        lmx.lmer("Reaction ~ Days + ar1(0 + time | Subject)", data)
    assert doubt in str(caught[0].message)


def test_levels_that_are_steps_in_time_need_no_warning():
    data = lmx.datasets.load("sleepstudy")
    for times in ("day " + data.Days.astype(str), pd.Categorical((data.Days / 3).round(2))):
        close(lmx.lmer("Reaction ~ Days + ar1(0 + time | Subject)", data.assign(time=times)).loglik, sleep().loglik)


def test_effects_that_leave_no_errors_are_called_so():
    """Each series is smoother than any autoregression with noise can be."""
    group, time = np.divmod(np.arange(120), 6)
    data = pd.DataFrame({"g": group, "t": time, "y": np.sin(time / 2 + 2.4 * group)})
    with pytest.warns(lmx.LmxWarning, match="sigma is estimated as zero"):
        fit = lmx.lmer("y ~ 1 + ar1(0 + factor(t) | g)", data)
    close(fit.loglik, lmx.gls("y ~ 1", data, correlation=lmx.AR1("g", "t")).loglik, 1e-5)
