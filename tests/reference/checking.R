source("tests/reference/common.R")
suppressMessages({library(nlme); library(lmtest); library(car)})
prestige <- na.omit(table_named("Prestige"))
fit <- lm(prestige ~ type * education + income, prestige)
robust <- function(type) unname(sqrt(diag(sandwich::vcovHC(fit, type))))
test <- function(x) unname(c(x$statistic, x$p.value))
exam <- table_named("Exam")[1:700, ]
ovary <- transform(table_named("Ovary"), visit = ave(Time, Mare, FUN = seq_along))[-c(3, 4, 40, 100), ]
growth <- table_named("Orthodont")[-c(2, 50), ]
growth$Subject <- factor(growth$Subject, unique(growth$Subject)) # or nlme misaligns normalised residuals
strict <- glsControl(tolerance = 1e-10, msTol = 1e-12)
fitted <- function(fit) list(
  likelihood = c(logLik(fit), AIC(fit), fit$sigma), table = plain(summary(fit)$tTable[, 1:2]),
  errors = I(unname(c(coef(fit$modelStruct$corStruct, FALSE), coef(fit$modelStruct$varStruct, FALSE)))),
  normalized = as.numeric(head(resid(fit, "normalized"))), sequential = I(anova(fit)[-1, "F-value"])
)
chosen <- function(...) I(sort(attr(terms(step(..., trace = 0)), "term.labels")))
cars <- table_named("mtcars")
write_reference("checking", list(
  robust = lapply(c("HC0", "HC1", "HC2", "HC3"), robust), robust_anova = Anova(fit, white.adjust = "hc3")$F[1:4],
  robust_means = summary(emmeans::emmeans(fit, "type", vcov. = sandwich::vcovHC(fit, "HC3")))$SE,
  vif = plain(vif(lm(prestige ~ type + education + income, prestige))),
  outlier = with(outlierTest(fit, cutoff = Inf, n.max = 1), unname(c(rstudent, p))),
  breusch_pagan = test(bptest(fit)), breusch_pagan_on = test(bptest(fit, ~ women, data = prestige)),
  durbin_watson = test(dwtest(fit, exact = TRUE, iterations = 1000)),
  durbin_watson_large = test(dwtest(lm(normexam ~ standLRT + school, exam), alternative = "two.sided")),
  levene = lapply(c(median, mean), function(f) unlist(unname(leveneTest(gain ~ source * amount, table_named("rats"), center = f)[1, 2:3]))),
  partial = unname(head(resid(fit, "partial")[, "income"])),
  ar1_gaps = fitted(gls(follicles ~ Time + I(Time^2), ovary, corAR1(form = ~ visit | Mare), control = strict)),
  continuous = fitted(gls(follicles ~ Time + I(Time^2), ovary, corCAR1(form = ~ Time | Mare), method = "ML", control = strict)),
  ar1_power = fitted(gls(distance ~ age + Sex, growth, corCAR1(form = ~ age | Subject), varPower(form = ~ age), control = strict)),
  symmetric = fitted(gls(distance ~ age + Sex, growth, corCompSymm(form = ~ 1 | Subject), varPower(form = ~ age), control = strict)),
  backward = chosen(lm(mpg ~ (wt + hp + qsec + factor(cyl))^2, cars), k = log(32), direction = "backward"),
  forward = chosen(lm(mpg ~ 1, cars), ~ wt * hp + factor(cyl) + am + qsec, direction = "forward"),
  both = chosen(lm(mpg ~ drat + disp, cars), list(lower = ~ drat, upper = ~ drat + disp + wt + hp + qsec + am))
))
