from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from conftest import close, reference

import lmx


@pytest.mark.parametrize("name", [name for name in reference("fits") if name.startswith("lm_")])
def test_matches_r(name):
    r = reference("fits")[name]
    data = lmx.datasets.load(r["data"])
    fit, rows = lmx.lm(r["formula"], data, weights=r["weights"]), data.dropna().head(3)
    close(fit.coef, r["coef"], missing=True)
    close(fit.table().dropna()[["estimate", "se", "statistic", "p_value"]], r["table"], atol=0)
    close(fit.confint(0.9), r["limits"], missing=True)
    close([fit.sigma, fit.loglik, fit.aic, fit.bic], r["likelihood"])
    close(fit.leverage[:6], r["leverage"])
    close(fit.residuals[:6], r["residuals"])
    for interval in ("confidence", "prediction"):
        close(
            fit.predict(rows, interval=interval, weights=np.ones(len(rows)) if interval == "prediction" else None)[
                ["fit", "lower", "upper"]
            ],
            r[interval],
        )
    if r["explained"]:
        close(
            [fit.r_squared, fit.adj_r_squared, fit.f_test.statistic, fit.f_test.df, fit.f_test.den_df], r["explained"]
        )


def test_an_ill_conditioned_polynomial_matches_exact_arithmetic():
    x = np.arange(20, 45)
    y = np.random.default_rng(0).integers(100, size=len(x))
    rows = [[Fraction(int(v)) ** j for j in range(8)] + [Fraction(int(t))] for v, t in zip(x, y, strict=True)]
    system = np.array(rows).T[:-1] @ np.array(rows)
    for j in range(8):
        system[j] /= system[j, j]
        system -= np.outer(system[:, j] * (np.arange(8) != j), system[j])
    close(lmx.lm("y ~ poly(x, 7, raw = TRUE)", {"x": x, "y": y}).coef, system[:, -1], 1e-7, 0)


def test_zero_weight_equals_deleting_the_row():
    data = lmx.datasets.load("mtcars")
    weights = np.where(data.cyl == 6, 0, data.wt)
    fit = lmx.lm("mpg ~ ns(hp, 2) + factor(cyl)", data, weights=weights)
    deleted = lmx.lm(fit.formula, data[data.cyl != 6], weights="wt")
    pd.testing.assert_frame_equal(fit.table(), deleted.table())
    assert (fit.nobs, fit.aic) == (deleted.nobs, pytest.approx(deleted.aic))


def test_weights_in_a_series_follow_its_labels_and_offsets_may_be_arrays():
    data = lmx.datasets.load("cars")
    close(
        lmx.lm("dist ~ speed", data, weights=data.speed[::-1]).coef, lmx.lm("dist ~ speed", data, weights="speed").coef
    )
    fit = lmx.lm("dist ~ speed", data, offset=2 * data.speed.to_numpy())
    close(fit.coef + [0, 2], lmx.lm("dist ~ speed", data).coef)
    with pytest.raises(lmx.LmxError, match="offset"):
        fit.predict(data)


def test_later_columns_are_aliased():
    data = lmx.datasets.load("whiteside").assign(
        before=lambda d: 1.0 * (d.Insul == "Before"), after=lambda d: 1 - d.before
    )
    fit = lmx.lm("Gas ~ before + after + Temp", data)
    assert fit.aliased == ["after"] and "Aliased, so not estimated: after" in repr(fit)
    assert fit.table().loc["after"].isna().all() and fit.vcov["after"].isna().all()
    pd.testing.assert_frame_equal(fit.table().dropna(), lmx.lm("Gas ~ before + Temp", data).table())
    with pytest.warns(lmx.LmxWarning, match="not estimable"):
        assert fit.predict({"before": [1, 1], "after": [0, 1], "Temp": [3, 3]}).isna().tolist() == [False, True]


def test_more_columns_than_rows_gives_no_p_values():
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(5, 9)), columns=list("yabcdefgh"))
    fit = lmx.lm("y ~ .", data)
    assert (fit.rank, fit.df_resid, fit.aliased) == (5, 0, list("efgh"))
    assert fit.table().p_value.isna().all() and "No residual degrees" in repr(fit)
    close(fit.fitted, data.y)


def test_models_with_one_or_no_coefficient():
    data = lmx.datasets.load("cars")
    close(lmx.lm("dist ~ 1", data).table().iloc[0, :2], [data.dist.mean(), data.dist.sem()])
    empty = lmx.lm("dist ~ 0 + offset(speed)", data)
    close(empty.sigma**2, np.mean((data.dist - data.speed) ** 2))
    assert "Residual standard error" in repr(empty)


def test_many_rows_are_read_in_blocks():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.normal(size=(10_000, 4)), columns=list("yabc"))
    fit = lmx.lm("y ~ .", data)
    close(fit.coef, np.linalg.lstsq(fit.model_matrix, data.y)[0])


def test_hat_matrix_is_the_projection():
    fit = lmx.lm("dist ~ speed", lmx.datasets.load("cars"), weights="speed")
    x, w = fit.model_matrix.to_numpy(), fit.model_matrix.speed.to_numpy()
    close(lmx.hat_matrix(fit), x @ np.linalg.solve(x.T * w @ x, x.T * w))
