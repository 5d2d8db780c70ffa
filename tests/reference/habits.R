# Rscript tests/reference/habits.R, from the repository's root.
suppressMessages({library(car); library(emmeans); library(lmerTest); library(mvtnorm)})
table_of <- function(name) read.csv(file.path("lmx/datasets/tables", paste0(name, ".csv")), stringsAsFactors = TRUE)
air <- table_of("airquality")
sleep <- table_of("sleepstudy")

formulas <- c(
  "Ozone ~ cut(Temp, 3)",
  "Ozone ~ cut(Wind, c(-Inf, 8, 12.25, Inf), right = FALSE)",
  "Ozone ~ cut(Temp, quantile(Temp), include.lowest = TRUE)",
  "Ozone ~ ordered(Month)",
  "Ozone ~ ifelse(Temp > 80, 'hot', 'mild') + ifelse(Wind > 10, Wind, 0)",
  "Ozone ~ interaction(Temp > 80, Wind > 10)",
  "Ozone ~ pmin(Temp, 85, 9 * Wind) + pmax(Wind - 10, 0)",
  "Ozone ~ I((Temp - mean(Temp)) / sd(Temp))",
  "Ozone ~ round(Wind / 2, 1) + round(Temp, -1)",
  "Ozone ~ as.numeric(factor(Month)) + as.numeric(Temp > 80)",
  "asin(sqrt(Ozone / 200)) ~ atan(Wind) + acos(Temp / 100)",
  "Ozone ~ splines::ns(Temp, 3) + cbind(Wind, Solar.R)"
)
described <- function(fit) list(coef = unname(coef(fit)), names = names(coef(fit)), nobs = nobs(fit))
conditions <- c("Month != 7 & Wind > 6", "Solar.R > 200 | Temp > 85", "!is.na(Solar.R) & !(Month %in% c(5, 6))")
on_subset <- function(text) described(eval(bquote(lm(Ozone ~ poly(Temp, 2), air, subset = .(str2lang(text))))))

fit <- lm(Ozone ~ factor(Month), air)
means <- emmeans(fit, "Month")
limits <- function(x) unname(as.matrix(as.data.frame(x)[c(2, 3, 5, 6)]))
tested <- function(adjust, side = 0) {
  found <- summary(contrast(means, "trt.vs.ctrl"), adjust = adjust, side = side, infer = TRUE)
  list(p = found$p.value, lower = found$lower.CL)
}
dunnett <- function(fit, sides) {
  rows <- contrast(emmeans(fit, "Month"), "trt.vs.ctrl")
  tail <- function(t) 1 - pmvt(rep(if (sides == 2) -abs(t) else -Inf, 4), rep(if (sides == 2) abs(t) else t, 4),
    corr = cov2cor(vcov(rows)), df = df.residual(fit), algorithm = GenzBretz(2e6, 2e-6))[1]
  sapply(summary(rows)$t.ratio, tail)
}
undone <- function(transformation) {
  fit <- lm(transformation$linkfun(Ozone / 200) ~ factor(Month), air)
  limits(summary(update(emmeans(fit, "Month"), tran = transformation), type = "response"))
}
set.seed(1)
slopes <- lmer(Reaction ~ Days + (Days | Subject), sleep)
values <- list(
  formulas = sapply(formulas, function(text) described(lm(as.formula(text), air)), simplify = FALSE),
  subsets = sapply(conditions, on_subset, simplify = FALSE),
  group_coef = unname(as.matrix(coef(slopes)$Subject)),
  adjusted = list(sidak = tested("sidak"), fdr = tested("fdr"), greater = tested("sidak", 1)),
  dunnett = list(
    plain = dunnett(fit, 2), one_sided = dunnett(fit, 1),
    covariates = dunnett(lm(Ozone ~ factor(Month) + Temp + Day, air), 2)
  ),
  overall = limits(emmeans(fit, ~1)),
  undone = list(
    sqrt = undone(make.link("sqrt")), logit = undone(make.link("logit")), inverse = undone(make.link("inverse")),
    boxcox = undone(make.tran("boxcox", 0.3)), asin = undone(make.tran("asin.sqrt"))
  ),
  delta = unlist(deltaMethod(lm(Ozone ~ Temp + Wind, air), "exp(Temp / Wind)")[1:2]),
  lowess = with(na.omit(air), lowess(Temp, Ozone, delta = 0))
)
jsonlite::write_json(values, "tests/reference/habits.json", digits = 11, auto_unbox = TRUE)
