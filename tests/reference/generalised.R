source("tests/reference/common.R")
suppressMessages({library(glmmTMB); library(emmeans); library(glmnet)})
exactly <- glm.control(1e-14, 200)
plain_fit <- function(data, formula, family, link, weights = NA) {
  d <- table_named(data)
  d$w <- if (is.na(weights)) 1 else d[[weights]]
  r_family <- if (family != "negative_binomial") get(sub("gamma", "Gamma", family))(link)
  fit <- if (is.null(r_family)) do.call(MASS::glm.nb, list(as.formula(formula), d, link = link, control = glm.control(1e-12, 200))) else
    do.call(glm, list(as.formula(formula), r_family, d, d$w, control = exactly, mustart = if (link %in% c("sqrt", "identity")) rep(16, nrow(d))))
  shape <- if (is.null(r_family)) c(fit$theta, attr(MASS::theta.ml(fit$y, fitted(fit), limit = 100, eps = 1e-12), "SE"))
  link_scale <- predict(fit, head(d, 3), se.fit = TRUE)
  rows <- cbind(hatvalues(fit), rstandard(fit), rstudent(fit), cooks.distance(fit), dffits(fit), covratio(fit))
  list(
    data = data, formula = formula, family = family, link = link, weights = weights, table = plain(coef(summary(fit))),
    scores = c(deviance(fit), summary(fit)$dispersion, logLik(fit), AIC(fit)), shape = shape,
    residuals = plain(head(cbind(resid(fit), resid(fit, "pearson"), resid(fit, "response")))),
    predicted = plain(cbind(link_scale$fit, link_scale$se.fit)), influence = plain(head(rows)), dfbetas = plain(head(dfbetas(fit)))
  )
}
mixed_fit <- function(data, formula, family, link) {
  d <- table_named(data)
  r_family <- get(c(binomial = "binomial", poisson = "poisson", gamma = "Gamma", negative_binomial = "nbinom2")[[family]])(link)
  control <- glmmTMBControl(optCtrl = list(rel.tol = 1e-14, x.tol = 1e-12, eval.max = 2000, iter.max = 2000))
  fit <- suppressWarnings(glmmTMB(as.formula(formula), d, r_family, control = control))
  link_scale <- predict(fit, head(d, 3), se.fit = TRUE)
  list(
    data = data, formula = formula, family = family, link = link, loglik = as.numeric(logLik(fit)),
    table = plain(coef(summary(fit))$cond[, 1:2, drop = FALSE]), sds = sort(unlist(lapply(VarCorr(fit)$cond, attr, "stddev"), use.names = FALSE)),
    sigma = sigma(fit), predicted = plain(cbind(link_scale$fit, link_scale$se.fit))
  )
}
quine <- table_named("quine")
cbpp <- table_named("cbpp")
herds <- "cbind(incidence, size - incidence) ~ period + (1 | herd)"
counts <- glm(Days ~ Eth * Age + Sex, poisson, quine, control = exactly, contrasts = list(Eth = contr.sum, Age = contr.sum))
quasi <- update(counts, family = quasipoisson)
odds <- glm(cbind(incidence, size - incidence) ~ period, binomial, cbpp, control = exactly)
quadrature <- lme4::glmer(as.formula(herds), cbpp, binomial, nAGQ = 25)
laplace <- glmmTMB(as.formula(herds), cbpp, binomial)
net <- function(family, y, x, alpha, ...) {
  grid <- c(0.2, 0.05, 0.01)
  cv <- cv.glmnet(x, y, family = family, alpha = alpha, lambda = grid, foldid = seq_len(nrow(x)) %% 3 + 1, thresh = 1e-15, ...)
  list(coef = plain(t(as.matrix(coef(cv$glmnet.fit)))), errors = cbind(cv$cvm, cv$cvsd))
}
epil <- table_named("epil")
write_reference("generalised", list(
  glm = list(
    plain_fit("Contraception", "use ~ age + urban", "binomial", "probit"),
    plain_fit("cbpp", "cbind(incidence, size - incidence) ~ period", "binomial", "logit"),
    plain_fit("cbpp", "I(incidence / size) ~ period", "quasibinomial", "cloglog", "size"),
    plain_fit("epil", "y ~ trt + lage + offset(log(base))", "poisson", "log", "period"),
    plain_fit("quine", "Days ~ Eth + Age", "poisson", "sqrt"),
    plain_fit("quine", "Days ~ Eth + Age", "quasipoisson", "identity"),
    plain_fit("quine", "Days ~ Eth + Age", "negative_binomial", "log"),
    plain_fit("mtcars", "mpg ~ wt + hp", "gamma", "inverse", "gear"),
    plain_fit("trees", "Volume ~ Girth + Height", "gaussian", "log", "Height")
  ),
  glmer = list(
    mixed_fit("cbpp", herds, "binomial", "logit"),
    mixed_fit("cbpp", herds, "binomial", "cloglog"),
    mixed_fit("epil", "y ~ lbase + trt + (1 | subject)", "negative_binomial", "log"),
    mixed_fit("grouseticks", "TICKS ~ YEAR + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)", "poisson", "log"),
    mixed_fit("epil", "y ~ lbase + (V4 | subject) + (1 | period)", "poisson", "log"),
    mixed_fit("Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", "gamma", "log")
  ),
  ratios = list(plain(anova(counts, test = "Chisq")[-1, 2:1]), plain(car::Anova(counts, 2)[1:2]), plain(car::Anova(counts, 3)[1:2])),
  wald = plain(car::Anova(counts, 2, test.statistic = "Wald")[1:3]),
  quasi = list(anova = plain(car::Anova(quasi, 2)), f = plain(anova(update(quasi, . ~ . - Eth:Age), quasi, test = "F")[2, 5:6])),
  odds_ratios = plain(summary(pairs(emmeans(odds, "period"), type = "response"), infer = TRUE)[c(2, 3, 5, 6, 9)]),
  profile = plain(suppressMessages(confint(odds))),
  mixed_profile = plain(confint(laplace, method = "uniroot", parm = 1:5)[, 1:2]),
  quadrature = unname(c(lme4::fixef(quadrature), lme4::getME(quadrature, "theta"))),
  mode_sds = sqrt(c(attr(lme4::ranef(lme4::glmer(as.formula(herds), cbpp, binomial))$herd, "postVar"))),
  stepped = attr(terms(step(MASS::glm.nb(Days ~ (Eth + Sex + Lrn)^2, quine), trace = 0)), "term.labels"),
  net_binomial = net("binomial", epil$y > 4, model.matrix(~ lbase + lage + trt + V4, epil)[, -1], 0.5),
  net_poisson = net("poisson", epil$y, model.matrix(~ lbase + lage + trt + V4, epil)[, -1], 1, offset = log(epil$period))
))
