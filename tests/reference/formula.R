source("tests/reference/common.R")
library(splines)
d <- data.frame(
  y = sin(1:18), x = (1:18)^1.3 / 7, leaf.area = 2 + cos(1:18), n = rep(c(4, 6, 10), 6),
  a = factor(rep(c("p", "q", "r"), each = 6)), b = factor(rep(c("u", "v"), 9)), g = factor(rep(c("k", "k", "l"), 6))
)
new <- transform(d[c(1, 8, 18), ], x = c(-1, 2, 9))
sides <- c(
  "a * b", "a:b", "0 + a:b", "a + a:b", "b:a + a", "a/b", "a/b/g", "(a + b)/x", "b %in% a", "a + b %in% a",
  "(a + b + x)^2", "(a + b + g)^3 - a:b:g", "a * b - a", "x:a", "x:a - 1", "0 + x + a + b", "x:a + b - 1",
  "a:b + a:g", "a:x + a:b", "-1 + a * x", "(x - 1)", "x - 1 + 1", ".", ". - a - n", "(. - n - g - leaf.area)^2",
  "I(x^2) + I(-x^2) + I(2^-x) + I(x %% 2) + I(x/2 * n)", "log(leaf.area) + log(x, 2) + log10(x) + sqrt(abs(x))",
  "exp(-x) + sin(2 * pi * x) + cos(x)", "scale(x) + scale(n, scale = FALSE) + scale(leaf.area, 1, 2)",
  "factor(n)", "factor(n, levels = c(10, 4, 6))", "relevel(a, ref = 'q')", "relevel(factor(n), '6') * x",
  "C(a, contr.sum) * b", "C(a, helmert)", "C(a, poly)", "C(a, base = 3)", "C(a, contr.SAS)", "I(x > 2) * b",
  "I(a == 'q' & x < 3)", "I(a %in% c('p', 'r'))", "poly(x, 3)", "poly(x, degree = 2, raw = TRUE):b",
  "poly(x, leaf.area, degree = 2)", "poly(log(x + 2), 2) * a", "bs(x)", "bs(x, df = 6, intercept = TRUE)",
  "bs(x, knots = c(2, 4), degree = 2)", "bs(x, 4, degree = 1)", "ns(x)", "ns(x, 4)", "ns(x, knots = 2:4)",
  "ns(x, df = 3, intercept = TRUE, Boundary.knots = c(1, 5))"
)
values <- lapply(setNames(sides, sides), function(side) {
  fit <- lm(as.formula(paste("y ~", side)), d)
  # A fixed combination of the rows stands for the whole matrix.
  result <- list(digest = I(drop(unname(cos(1:18 * 2.5) %*% model.matrix(fit)))))
  if (grepl("^(poly|bs|ns)", side)) result$predicted <- unname(suppressWarnings(predict(fit, new)))
  result
})
write_reference("formula", values)
