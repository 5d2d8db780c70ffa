"""Ten folds by 100 penalties, and the path on all rows."""

import numpy as np
import pandas as pd
from scipy import sparse

import lmx

from .harness import agree, best, compiled, duration, in_r, peak_gigabytes, peer, ratio, table

SHAPES = [(500, 50), (5000, 200), (100_000, 100), (200, 2000)]


def simulated(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Standardised AR(1) predictors with correlation 0.5, and ten true effects."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(p, n))
    for j in range(1, p):
        x[j] = 0.5 * x[j - 1] + np.sqrt(0.75) * x[j]
    x = np.ascontiguousarray((x.T - x.mean(1)) / x.std(1))
    return x, x[:, :: p // 10][:, :10] @ np.resize([1.0, -1.0], 10) + rng.normal(size=n)


def sweep(x: np.ndarray, y: np.ndarray, grid: np.ndarray | None = None) -> tuple[lmx.LassoPath, lmx.CrossValidation]:
    path = lmx.lasso(x, y, grid)
    return path, lmx.cross_validate(path, np.arange(len(y)) % 10, progress=False)


def objective(x: np.ndarray, y: np.ndarray, coef: np.ndarray, penalty: float) -> float:
    return np.mean((y - coef[0] - x @ coef[1:]) ** 2) / 2 + penalty * np.abs(coef[1:]).sum()


def measure(n: int, p: int) -> list[str]:
    x, y = simulated(n, p)
    # scikit-learn's default range where rows outnumber columns, and glmnet's where they do not.
    grid = np.abs((y - y.mean()) @ x).max() / n * np.geomspace(1, 1e-3 if n > p else 1e-2, 100)
    seconds, compiling, (path, ours) = compiled(lambda: sweep(x, y, grid), 5)
    objectives = np.array(
        [objective(x, y, coef, penalty) for coef, penalty in zip(path.coef.to_numpy(), grid, strict=True)]
    )
    code = f"""
        x <- as.matrix(d[-1]); grid <- {grid[0]:.17g} * {grid[-1] / grid[0]:.17g}^(0:99 / 99)
        run <- best(function() cv.glmnet(x, d$y, lambda = grid, foldid = (seq_along(d$y) - 1) %% 10 + 1))
        fit <- run$value$glmnet.fit
        objective <- colMeans((d$y - predict(fit, x))^2) / 2 + grid * colSums(abs(as.matrix(fit$beta)))
        report(run$seconds, min(run$value$cvm), objective)
    """
    glmnet = in_r("glmnet", code, pd.DataFrame(np.c_[y, x], columns=["y", *(f"x{j}" for j in range(p))]))
    if glmnet:
        agree(f"{n} × {p}, objective above glmnet's", np.maximum(objectives - glmnet[2:], 0), 0, 0, 1e-10)
        agree(f"{n} × {p}, glmnet's least error", ours.table.mse.min(), glmnet[1], 0.01)
    scikit = None
    if linear := peer("sklearn.linear_model"):
        splits = peer("sklearn.model_selection").PredefinedSplit(np.arange(n) % 10)
        scikit, model = best(lambda: linear.LassoCV(alphas=grid, cv=splits).fit(x, y))
        excess = objectives[grid == model.alpha_] - objective(x, y, np.r_[model.intercept_, model.coef_], model.alpha_)
        agree(f"{n} × {p}, objective above scikit-learn's", np.maximum(excess, 0), 0, 0, 1e-10)
    peers = [glmnet[0] if glmnet else None, scikit]
    return [f"{n:,} × {p:,}", *map(duration, (seconds, compiling, *peers)), ratio(seconds, *peers)]


def scattered(n: int = 20_000, p: int = 50_000) -> tuple[sparse.csr_array, np.ndarray]:
    """One entry in a thousand, and 500 true effects."""
    rng = np.random.default_rng(0)
    x = sparse.random_array((n, p), density=1e-3, rng=rng, data_sampler=rng.standard_normal).tocsr()
    return x, x[:, :500] @ np.resize([1.0, -1.0], 500) + rng.normal(size=n)


def sparse_path() -> list[list[str]]:
    """The path alone, on lmx's default grid. Each solver's error is its last objective above the best, as a share."""
    x, y = scattered()
    entries, spreads, runs = x.tocoo(), np.sqrt((x * x).mean(0) - x.mean(0) ** 2), {}
    for tol in (1e-9, 1e-4, 1e-2):
        seconds, path = best(lambda tol=tol: lmx.lasso(x, y, tol=tol), 1)
        coef, grid = path.coef.to_numpy()[-1], path.lambdas
        last = np.mean((y - coef[0] - x @ coef[1:]) ** 2) / 2 + grid[-1] * spreads @ np.abs(coef[1:])
        runs[f"lmx, `tol={tol:g}`"] = seconds, last
    data = pd.DataFrame({"i": entries.row + 1.0, "j": entries.col + 1.0, "x": entries.data, "y": np.resize(y, x.nnz)})
    for threshold in ("1e-10", "1e-7"):
        code = f"""
            x <- Matrix::sparseMatrix(d$i, d$j, x = d$x, dims = c{x.shape}); y <- d$y[seq_len(nrow(x))]
            grid <- {grid[0]:.17g} * 0.01^(0:99 / 99); sds <- sqrt(Matrix::colMeans(x^2) - Matrix::colMeans(x)^2)
            run <- best(function() glmnet(x, y, lambda = grid, thresh = {threshold}, maxit = 1e6), 1); fit <- run$value
            report(run$seconds, mean((y - predict(fit, x)[, 100])^2) / 2 + grid[100] * sum(sds * abs(fit$beta[, 100])))
        """
        if glmnet := in_r("glmnet", code, data):
            runs[f"glmnet, `thresh={threshold}`"] = tuple(glmnet)
    least = min(last for _, last in runs.values())
    return [[name, duration(seconds), f"{last / least - 1:.0e}"] for name, (seconds, last) in runs.items()]


def run() -> None:
    header = ["n × p", "lmx", "compile", "cv.glmnet", "LassoCV", "speed"]
    table("Cross-validated lasso", header, [measure(*shape) for shape in SHAPES])
    peak = peak_gigabytes("from benchmarks.lasso import *; sweep(*simulated(200, 20_000))")
    print(f"\n200 × 20,000 peaks at {peak:.2f} GB.")
    header = ["solver", "time", "error"]
    table("A path on a sparse 20,000 × 50,000", header, sparse_path())
    print(f"\nIt peaks at {peak_gigabytes('from benchmarks.lasso import *; lmx.lasso(*scattered())'):.2f} GB.")
