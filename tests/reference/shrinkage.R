source("tests/reference/common.R")
suppressMessages({library(glmnet); library(pls)})
d <- table_named("mtcars")
x <- as.matrix(d[-1])
grid <- c(3, 1, 0.3, 0.1)
cv <- cv.glmnet(x, d$mpg, lambda = grid, weights = d$gear, foldid = (0:31) %% 5 + 1, thresh = 1e-16)
# glmnet scales the response too, which changes the balance of an elastic net: see docs/shrinkage.md.
sd_y <- sqrt(mean((d$mpg - mean(d$mpg))^2))
mix <- 0.4 + 0.6 * sd_y
net <- glmnet(x, d$mpg, alpha = 0.4 / mix, lambda = grid * mix, thresh = 1e-18, maxit = 1e7)
ridge <- MASS::lm.ridge(mpg ~ ., d, lambda = c(10, 1))
components <- prcomp(x, scale. = TRUE)
write_reference("shrinkage", list(
  lasso = list(coef = t(plain(coef(cv$glmnet.fit))), mse = cv$cvm, se = cv$cvsd, best = c(cv$lambda.min, cv$lambda.1se)),
  net = t(plain(coef(net))), ridge = plain(coef(ridge)),
  pca = list(variances = components$sdev^2, loadings = plain(abs(components$rotation[, 1:2])),
             distances = unname(mahalanobis(x, colMeans(x), cov(x)))),
  pcr = unname(fitted(pcr(mpg ~ ., data = d, scale = TRUE, ncomp = 3))[1:4, 1, ])
))
