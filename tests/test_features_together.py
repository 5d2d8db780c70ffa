"""Two features that each work must also work together, or say that they do not."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import close, noise
from scipy import stats

import lmx
from lmx.cli import main

LITTER = np.arange(240) // 20
PUPS = pd.DataFrame({"litter": LITTER, "arm": pd.Categorical(LITTER % 2), "y": 2 * np.sin(LITTER**2) + noise(240)})
ORTHODONT = lmx.datasets.load("Orthodont")


def test_a_robust_fit_is_resampled_as_its_covariance_says():
    plain = lmx.lm("y ~ arm", PUPS)
    clustered, unequal = lmx.robust(plain, "litter"), lmx.lm("y ~ arm", PUPS, cov="HC3")
    close(lmx.bootstrap(clustered, 2000, seed=0).confint().iloc[1], clustered.confint().iloc[1], 0, 0.45)
    close(lmx.bootstrap(unequal, 20, seed=0).draws, lmx.bootstrap(plain, 20, 0, "wild").draws)
    assert lmx.wild_cluster_test(clustered, [0, 1]).p_value == lmx.wild_cluster_test(plain, [0, 1], "litter").p_value
    for analysis in (lmx.profile, lambda fit: lmx.bootstrap(fit, 5, method="parametric"), lmx.cross_validate):
        with pytest.warns(lmx.LmxWarning, match="clusters"):
            analysis(clustered)


@pytest.mark.parametrize("kind", ["CR0", "CR1S", "CR2"])
@pytest.mark.parametrize("fitter", [lmx.lm, lmx.glm])
def test_no_test_rests_on_clusters_of_which_none_is_spare(fitter, kind):
    towns = pd.DataFrame({"y": noise(24), "town": np.repeat(["a", "b"], 12)})
    plain = fitter("y ~ town", towns)
    with pytest.warns(lmx.LmxWarning, match="none is left"):
        fit = lmx.robust(plain, "town", kind)
    p_values = fit.table(), lmx.anova(fit), lmx.emmeans(fit, "town").pairs(), lmx.delta_method(fit, lambda e: e[1])
    assert all(table.p_value.isna().all() for table in p_values) and np.isnan(lmx.hypothesis(fit, [0, 1]).p_value)
    assert fit.se.isna().all() and fit.vcov.isna().all(axis=None) and "NaN: each cluster" in repr(fit)
    with pytest.warns(lmx.LmxWarning, match="single cluster"):
        lmx.bootstrap(plain, 5, cluster="town")
    with pytest.raises(lmx.LmxError, match="single cluster"):
        lmx.wild_cluster_test(lmx.lm("y ~ town", towns), [0, 1], "town")


def test_beside_a_dummy_for_each_cluster_only_the_slopes_have_robust_errors():
    fit = lmx.robust(lmx.lm("distance ~ age + Subject", ORTHODONT), "Subject")
    assert fit.se.dropna().index.tolist() == ["age"] and np.isnan(lmx.anova(fit, 2).p_value["Subject"])


def test_power_counts_the_trials_of_a_cbind():
    def power(response, **options):
        plan = {"x": [0, 1] * 10, "n": [50] * 20}
        return lmx.power.simulate(f"{response} ~ x", plan, "x", {"x": 0.5}, seed=0, **{"family": "binomial"} | options)

    close(power("cbind(s, n - s)").power, 0.979, 0, 0.01)
    close(power("cbind(50 - f, f)").p_values, power("y", weights="n").p_values)
    for response, options in [("cbind(s, f)", {}), ("cbind(s, 9 - s)", {"weights": "n"})]:
        with pytest.raises(lmx.LmxError, match="trials"):
            power(response, **options)
    with pytest.raises(lmx.LmxError, match="binomial"):
        power("cbind(s, n - s)", family="poisson")


def test_a_statistic_of_a_separated_replicate_is_its_limit():
    fit = lmx.glm("cbind(s, n - s) ~ f", {"s": [19, 10], "n": [20, 20], "f": ["a", "b"]}, "binomial")

    def shares(e):
        return {"a": jax.nn.sigmoid(e[0]), "b": jax.nn.sigmoid(e[0] + e[1]), "odds": jnp.exp(e[0])}

    boot = lmx.bootstrap(fit, 2000, seed=0, statistic=shares)
    close(boot.draws[["a", "b"]], lmx.simulate(fit, 2000, seed=0).T / 20, 0, 1e-4)
    close(boot.confint().loc["a"], stats.binom.ppf([0.025, 0.975], 20, 0.95) / 20, 1e-4)
    assert boot.confint().upper["odds"] == np.inf


def test_update_refuses_values_for_the_old_rows_unless_labels_match_them():
    plain, by_age = lmx.lm("distance ~ age + Sex", ORTHODONT), ORTHODONT.sort_values("age")
    subjects, expected = ORTHODONT.Subject.to_numpy(), [0.9363, 0.0713, 0.7822]
    close(lmx.update(lmx.robust(plain, ORTHODONT.Subject), data=by_age).se, expected, 1e-3)
    close(lmx.update(lmx.robust(plain, subjects), data=by_age, cluster="Subject").se, expected, 1e-3)
    fits = {
        "cluster": lmx.robust(plain, subjects),
        "v": lmx.gls("distance ~ age", ORTHODONT, v=np.diag(ORTHODONT.age)),
        "correlation": lmx.gls("distance ~ age", ORTHODONT, correlation=lmx.AR1(subjects)),
    }
    for argument, fit in fits.items():
        with pytest.raises(lmx.LmxError, match=f"pass {argument}= too"):
            lmx.update(fit, data=by_age)
    with pytest.raises(lmx.LmxError, match="pass cluster= too"):
        lmx.update(lmx.robust(plain, ORTHODONT.Subject), data=by_age.reset_index(drop=True))


def test_back_transform_undoes_a_link_and_then_the_responses_own_function():
    data = {"y": [4, 9, 16, 25, 36, 49], "f": list("aaabbb")}
    for link in ("inverse", "log"):
        means = lmx.emmeans(lmx.glm("sqrt(y) ~ f", data, "gamma", link), "f").back_transform()
        close(means.table.estimate, [9, 36])
    close(means.pairs().estimate, [9 / 36])
    logged = lmx.emmeans(lmx.glm("log(y) ~ f", data, "gamma", "log"), "f").back_transform()
    close(logged.table.estimate, stats.gmean(np.reshape(data["y"], (2, 3)), axis=1))
    with pytest.raises(lmx.LmxError, match="no ratios of y"):
        logged.pairs()


def test_weights_that_count_cases_are_resampled_as_cases():
    counts = pd.DataFrame({"y": np.arange(9), "cases": np.round(400 * stats.poisson.pmf(np.arange(9), 3))})
    fit = lmx.glm("y ~ 1", counts, "poisson", weights="cases")
    close(lmx.bootstrap(fit, 1000, 0, "case").draws.std(), [0.029], 0.1)
    with pytest.warns(lmx.LmxWarning, match="count cases"):
        lmx.cross_validate(fit, 3)


def test_rows_outside_the_subset_teach_nothing_that_is_undefined():
    data = pd.DataFrame({"x": np.arange(-3.0, 20), "y": noise(23)})
    formula = "y ~ poly(log(x), 2)"
    close(lmx.lm(formula, data, subset="x > 0 & log(x) < 9").coef, lmx.lm(formula, data[data.x > 0]).coef)


@pytest.fixture
def tested(tmp_path):
    def run(formula, design, responses, *flags):
        design.to_csv(tmp_path / "design.csv", index=False)
        responses.to_csv(tmp_path / "genes.csv", index=False)
        files = ["--responses", str(tmp_path / "genes.csv"), "--output", str(tmp_path / "out.json")]
        if main(["fit", str(tmp_path / "design.csv"), formula, *files, *flags]):
            return None
        rows = json.loads((tmp_path / "out.json").read_text())["tables"]["tests of x"]
        return {row["term"]: row["estimate"] for row in rows}

    return run


SAMPLES = pd.DataFrame({"sample": np.arange(12), "x": np.arange(12.0), "y": [np.nan, *range(11)], "n": 20})
GENES = pd.DataFrame({"sample": np.arange(12), "a": 3 + SAMPLES.x + noise(12), "b": np.arange(12) ** 2 % 7 + 1})


@pytest.mark.filterwarnings("ignore:.*responses.* sample")
@pytest.mark.parametrize("left, each", [("", "{}"), ("y", "{}"), ("log(y)", "log({})"), ("I(e / n)", "I({} / n)")])
def test_a_file_of_responses_is_matched_by_its_shared_column_and_takes_the_left_side(tested, left, each):
    found = tested(f"{left} ~ x", SAMPLES, GENES[::-1])
    assert list(found) == ["a", "b"]
    both = SAMPLES.merge(GENES)
    close(list(found.values()), [lmx.lm(f"{each.format(gene)} ~ x", both).coef["x"] for gene in "ab"])


def test_responses_are_successes_of_a_cbind_and_an_unclear_left_side_is_refused(tested, capsys):
    found = tested("cbind(y, n - y) ~ x", SAMPLES, GENES[["b"]], "--family", "binomial")
    close(found["b"], lmx.glm("cbind(b, n - b) ~ x", SAMPLES.merge(GENES), "binomial").coef["x"], 1e-4)
    assert tested("I(y / n) ~ x", SAMPLES, GENES[["b"]]) is None and "which variable" in capsys.readouterr().err


def test_refit_matches_by_a_shared_column_and_names_the_rows_that_the_fits_gaps_cost():
    whole = lmx.lm("y ~ x", SAMPLES.fillna(0))
    with pytest.warns(lmx.LmxWarning, match="matched to the data by sample"):
        close(lmx.refit(whole, GENES[::-1].reset_index(drop=True)).draws, lmx.refit(whole, GENES[["a", "b"]]).draws)
    with pytest.warns(lmx.LmxWarning, match="missing values in row 0"):
        lmx.refit(lmx.lm("y ~ x", SAMPLES), GENES[["a", "b"]])
