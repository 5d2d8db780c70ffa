source("tests/reference/common.R")
suppressMessages({library(lmerTest); library(emmeans)})
prestige <- na.omit(table_named("Prestige"))
oats <- table_named("Oats")[-c(3, 7, 8, 20, 33, 41, 42, 60, 71), ]
sleep <- table_named("sleepstudy")
sums <- function(formula, data) {
  fit <- lm(formula, data, contrasts = lapply(Filter(is.factor, model.frame(formula, data)), function(f) "contr.sum"))
  list(plain(anova(fit)[c(1, 2, 4, 5)]), plain(car::Anova(fit)[c(2, 1, 3, 4)]),
       plain(car::Anova(fit, type = 3)[-1, c(2, 1, 3, 4)]))
}
tests <- function(fit, ...) plain(anova(fit, ...)[c("NumDF", "F value", "DenDF")])
split <- lmer(yield ~ Variety * nitro + (1 | Block/Variety), oats, control = tight())
slopes <- lmer(distance ~ age * Sex + (age | Subject), table_named("Orthodont")[-c(2, 9, 10, 50, 77), ], control = tight())
singular <- lmer(mpg ~ wt + factor(cyl) + (1 | gear) + (1 | carb), table_named("mtcars"), control = tight())
linear <- lm(log(prestige) ~ type * education + I(women > 20) + log(income), prestige)
means <- emmeans(linear, "type", at = list(women = 30))
cells <- emmeans(lm(yield ~ Block + Variety * nitro, oats), c("Variety", "nitro"))
numbers <- function(x) plain(Filter(is.numeric, as.data.frame(summary(x, infer = TRUE))))
ml <- lme4::lmer(Reaction ~ Days + (Days | Subject), sleep, REML = FALSE, control = tight())
write_reference("inference", list(
  covariates = sums(prestige ~ education * type + income, prestige),
  unbalanced = sums(yield ~ Block + Variety * nitro, oats),
  split = lapply(1:3, function(type) tests(split, type = type)),
  split_kr = tests(split, ddf = "Kenward-Roger"), slopes_kr = tests(slopes, ddf = "Kenward-Roger"),
  singular_kr = tests(singular, ddf = "Kenward-Roger"), slopes_vcov = plain(pbkrtest::vcovAdj(slopes)),
  slopes_table = plain(coef(summary(slopes, ddf = "Kenward-Roger"))[, 2:3]),
  split_pairs = numbers(pairs(emmeans(split, "nitro", by = "Variety", lmer.df = "kenward-roger"))),
  means = numbers(means), response = plain(as.data.frame(summary(means, type = "response"))[-1]),
  ratios = plain(as.data.frame(confint(pairs(means), type = "response"))[-1]),
  holm = numbers(contrast(means, "trt.vs.ctrl", ref = 2, adjust = "holm"))[, 7],
  trends = numbers(emtrends(linear, "type", "education"))[, 1:3],
  proportional = numbers(emmeans(lm(yield ~ Block + Variety * nitro, oats), "nitro", weights = "proportional"))[, 1:3],
  cells = numbers(cells)[, 1:2], interaction = numbers(contrast(cells, interaction = c("consec", "poly")))[, 1:2],
  simple = plain(as.data.frame(test(contrast(cells, "consec", by = "nitro"), joint = TRUE))[c("df1", "F.ratio")]),
  nested = numbers(emmeans(lm(strength ~ batch/sample, table_named("Pastes")[-c(1, 2, 9), ]), "batch"))[, 1:2],
  drop1 = plain(drop1(lm(prestige ~ education * type + income, prestige), test = "F")[-1, c(1, 5, 6)]),
  drop1_mixed = plain(drop1(as(split, "lmerMod"), test = "Chisq")[-1, c(1, 3, 4)]),
  ranova = plain(ranova(split)[-1, 4:6]), ranova_slopes = plain(ranova(slopes)[-1, 4:6]),
  profile = plain(confint(profile(ml, delta = 0.1))[c(5, 6, 1, 3, 2, 4), ])
))
