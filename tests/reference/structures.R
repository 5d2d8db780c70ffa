source("tests/reference/common.R")
suppressMessages({library(nlme); library(clubSandwich)})
growth <- table_named("Orthodont")
growth$visit <- (growth$age - 6) / 2
gappy <- growth[seq_len(nrow(growth)) %% 7 != 3, ]
ovary <- table_named("Ovary")
ovary$Mare <- factor(ovary$Mare, unique(ovary$Mare)) # nlme normalises residuals as if the rows were sorted
wheat <- table_named("Wheat2")
cycle <- follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)
control <- list(msMaxEval = 5000, msMaxIter = 2000, maxIter = 500, tolerance = 1e-10, msTol = 1e-12)
described <- function(fit) {
  structure <- fit$modelStruct$corStruct
  list(
    loglik = as.numeric(logLik(fit)), aic = AIC(fit), table = plain(summary(fit)$tTable[, 1:2]), sigma = fit$sigma,
    correlation = if (!is.null(structure)) unname(coef(structure, unconstrained = FALSE)) else NA,
    fitted = unname(head(c(fitted(fit)))), normalized = unname(head(c(resid(fit, type = "normalized"))))
  )
}
by_gls <- function(formula, data, ...) described(gls(formula, data, ..., control = control))
by_lme <- function(formula, data, ...) described(lme(formula, data, ..., control = control))
sandwich_of <- function(fit, cluster) {
  v <- vcovCR(fit, cluster = cluster, type = "CR2")
  test <- Wald_test(fit, constrain_zero(2:3), v, test = "HTZ")
  list(
    table = plain(as.data.frame(coef_test(fit, v))[c("SE", "df_Satt")]), joint = c(test$Fstat, test$df_denom),
    plain = unname(sqrt(diag(vcovCR(fit, cluster = cluster, type = "CR1"))))
  )
}
sleep <- table_named("sleepstudy")[-(1:14), ]
epil <- table_named("epil")
contraception <- table_named("Contraception")
serial <- lme(cycle, ovary, ~ 1 | Mare, corAR1(), control = control)
wide <- reshape(growth[c("Subject", "Sex", "age", "distance")], direction = "wide", idvar = c("Subject", "Sex"), timevar = "age")
repeated <- summary(car::Anova(lm(as.matrix(wide[3:6]) ~ Sex, wide, contrasts = list(Sex = contr.sum)),
  idata = data.frame(age = factor(1:4)), idesign = ~age, type = 3), multivariate = FALSE)
write_reference("structures", list(
  fits = list(
    arma = by_gls(cycle, ovary, corARMA(form = ~ 1 | Mare, p = 2, q = 1)),
    average = by_gls(distance ~ age, gappy, corARMA(form = ~ visit | Subject, q = 2)),
    toeplitz = by_gls(distance ~ age, gappy, corARMA(form = ~ visit | Subject, p = 3)),
    unstructured = by_gls(distance ~ age, gappy, corSymm(form = ~ visit | Subject), varIdent(form = ~ 1 | age)),
    gaussian = by_gls(yield ~ latitude, wheat, corGaus(c(10, 0.3), ~ latitude + longitude, nugget = TRUE)),
    spherical = by_gls(yield ~ variety, wheat, corSpher(c(36, 0.18), ~ latitude + longitude, nugget = TRUE)),
    exponential = by_gls(cycle, ovary, corExp(form = ~ Time | Mare), varExp(form = ~Time)),
    serial = described(serial),
    slopes = by_lme(distance ~ age, growth, ~ age | Subject, weights = varComb(varIdent(form = ~ 1 | Sex), varExp(form = ~age))),
    nested = by_lme(yield ~ nitro, table_named("Oats"), ~ 1 | Block / Variety, corAR1())
  ),
  acf = ACF(serial, maxLag = 8, resType = "normalized")$ACF,
  variogram = plain(Variogram(gls(distance ~ age, gappy), form = ~ age | Subject)[c(2, 1, 3)]),
  sphericity = list(test = c(repeated$sphericity.tests[1, ]), adjusted = plain(repeated$pval.adjustments), f = unname(repeated$univariate.tests[3:4, 5])),
  robust = list(
    weighted = sandwich_of(lm(distance ~ age + Sex, gappy, weights = age), gappy$Subject),
    counts = sandwich_of(glm(y ~ lbase + trt + V4, poisson, epil, control = glm.control(1e-14)), epil$subject),
    binary = sandwich_of(glm(use ~ age + urban, binomial, contraception, control = glm.control(1e-14)), contraception$district),
    serial = sandwich_of(gls(cycle, ovary, corAR1(form = ~ 1 | Mare), control = control), ovary$Mare),
    slopes = sandwich_of(lme(Reaction ~ Days + I(Days^2), sleep, ~ Days | Subject), sleep$Subject),
    both = sandwich_of(serial, ovary$Mare)
  ),
  dummies = plain(as.data.frame(coef_test(lm(distance ~ age + Subject, gappy), "CR2", cluster = gappy$Subject))[2, c("SE", "df_Satt")])
))
