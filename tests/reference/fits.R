source("tests/reference/common.R")
suppressMessages(library(lmerTest))
linear <- function(data, formula, weights = NULL) {
  d <- table_named(data)
  d$w <- if (is.null(weights)) 1 else d[[weights]]
  fit <- lm(as.formula(formula), d, weights = w)
  s <- summary(fit)
  rows <- head(na.omit(d), 3)
  list(
    data = data, formula = formula, weights = c(weights, NA)[1], coef = unname(coef(fit)), table = plain(coef(s)),
    limits = plain(confint(fit, level = 0.9)), likelihood = c(s$sigma, logLik(fit), AIC(fit), BIC(fit)),
    explained = if (!grepl("offset", formula)) unname(c(s$r.squared, s$adj.r.squared, s$fstatistic)) else NA,
    leverage = unname(head(hatvalues(fit))), residuals = unname(head(resid(fit))),
    confidence = plain(suppressWarnings(predict(fit, rows, interval = "confidence"))),
    prediction = plain(suppressWarnings(predict(fit, rows, interval = "prediction", weights = 1)))
  )
}
components <- function(fit) {
  v <- as.data.frame(VarCorr(fit))
  effects <- gsub("[()]", "", ifelse(is.na(v$var2), v$var1, paste0(v$var1, ",", v$var2)))
  effects <- gsub("Machine([A-C])", "Machine[\\1]", effects)
  labels <- sprintf("%s(%s|%s)", ifelse(is.na(v$var2), "sd", "cor"), effects, sub("\\.[0-9]+$", "", v$grp))
  setNames(as.list(v$sdcor), ifelse(v$grp == "Residual", "sigma", labels))
}
mixed <- function(data, formula, reml = TRUE) {
  fit <- lmer(as.formula(formula), table_named(data), REML = reml, control = tight())
  effects <- ranef(fit, condVar = TRUE)[[1]]
  variances <- attr(effects, "postVar")
  list(
    data = data, formula = formula, reml = reml, likelihood = c(logLik(fit), AIC(fit), BIC(fit)),
    table = plain(coef(summary(fit))[, 1:3, drop = FALSE]), varcomp = components(fit),
    fitted = unname(head(fitted(fit))), group = names(ranef(fit))[1], ranef = plain(head(effects, 2)),
    ranef_se = I(sqrt(diag(as.matrix(variances[, , 1]))))
  )
}
write_reference("fits", list(
  lm_factors = linear("Prestige", "prestige ~ type * education + log(income)"),
  lm_weights = linear("swiss", "Fertility ~ Education + poly(Catholic, 2)", "Agriculture"),
  lm_no_intercept = linear("whiteside", "Gas ~ Insul/Temp - 1"),
  lm_offset = linear("trees", "log(Volume) ~ log(Girth) + offset(log(Height))"),
  lm_aliased = linear("mtcars", "mpg ~ wt + hp + I(wt - hp) + qsec"),
  lm_gaps = linear("airquality", "Ozone ~ poly(Temp, 2) + scale(Wind) + Solar.R"),
  lmer_slopes = mixed("sleepstudy", "Reaction ~ Days + (Days | Subject)"),
  lmer_ml = mixed("Orthodont", "distance ~ age * Sex + (age | Subject)", FALSE),
  lmer_crossed = mixed("Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)"),
  lmer_nested = mixed("Oats", "yield ~ nitro + (1 | Block) + (1 | Block:Variety)"),
  lmer_factor = mixed("Machines", "score ~ Machine + (0 + Machine | Worker)"),
  lmer_partly_crossed = mixed("ScotsSec", "attain ~ verbal + sex + (1 | primary) + (1 | second)")
))
