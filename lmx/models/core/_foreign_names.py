"""What R, statsmodels and scikit-learn call the parts of a fit, and what lmx calls them."""

from ..._errors import LmxError

_OWN_NAMES = {
    "fit.coef": "params fe_params coefficients coefs coef_ fixef intercept_",
    "fit.se": "bse bse_fe std_errors stderr",
    'fit.table()["p_value"]': "pvalues p_values",
    'fit.table()["statistic"]': "tvalues",
    "fit.table()": "tidy summary2",
    "fit.confint()": "conf_int",
    "fit.vcov": "cov_params",
    "fit.loglik": "llf logLik",
    "fit.aic": "AIC",
    "fit.bic": "BIC",
    "fit.sigma ** 2": "scale mse_resid",
    "fit.fitted": "fittedvalues fitted_values mu",
    "fit.residuals": "resid resid_response",
    "fit.pearson_residuals": "resid_pearson",
    "fit.deviance_residuals": "resid_deviance",
    "fit.r_squared": "rsquared",
    "fit.adj_r_squared": "rsquared_adj",
    "fit.f_test": "fvalue f_pvalue fstatistic",
    "fit.rss": "ssr",
    "fit.df_resid": "df_residual",
    "fit.rank": "df_model",
    "fit.ranef": "random_effects",
    "fit.ranef_cov": "cov_re",
    "fit.varcomp": "VarCorr vcomp",
    "fit.singular": "isSingular",
    "fit.model_matrix": "exog",
    'fit.predict(data, interval="confidence")': "get_prediction",
    "lmx.influence(fit)": "get_influence hatvalues",
    "lmx.robust(fit)": "get_robustcov_results",
    "lmx.hypothesis(fit, ...)": "t_test wald_test",
    "lmx.compare(small, large)": "compare_f_test compare_lr_test",
    "lmx.anova(fit)": "anova",
    "lmx.update(fit, ...)": "update",
    "lmx.plots.residuals(fit)": "plot",
    "the object itself, which is fitted already": "fit",
}
OWN_NAME = {foreign: own for own, names in _OWN_NAMES.items() for foreign in names.split()}


class ForeignName(LmxError, AttributeError):
    """It is an AttributeError too, so `hasattr` stays false."""
