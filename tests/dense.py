"""An independent mixed model on n × n matrices, and data of every structure to hold lmx against it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

STRUCTURES = [
    "(1 | a)",
    "(x | a)",
    "(x || a)",
    "(x + z | a)",
    "(1 | a) + (1 | b)",
    "(x | a) + (z | b)",
    "(1 | top/mid/a)",
    "(1 | a) + (x | mid)",
    "(x | a) + (z + x | mid) + (1 | b)",
    "(0 + f | a) + (1 | b) + (1 | c)",
]


def structured_data(seed, n=240):
    rng = np.random.default_rng(seed)
    a, b, c = rng.integers(36, size=n), rng.integers(9, size=n), rng.integers(5, size=n)
    data = pd.DataFrame({"a": a, "mid": a // 3, "top": a // 9, "b": b, "c": c, "f": rng.choice(["p", "q"], n)})
    data = data.assign(x=rng.normal(1, 1, n), z=rng.normal(size=n), w=rng.uniform(0.5, 2, n), o=rng.normal(size=n))
    effects = sum(rng.normal(size=36)[data[g]] for g in ("a", "mid", "top", "b", "c"))
    gradients = data.x * (rng.normal(size=36)[a] + rng.normal(size=36)[a // 3]) + data.z * rng.normal(size=9)[b]
    return data.assign(y=2 + data.x + data.o + effects + 0.6 * gradients + rng.normal(size=n) / np.sqrt(data.w))


class Factor(NamedTuple):
    name: str
    codes: np.ndarray
    count: int
    z: np.ndarray
    labels: list
    blocks: list


def columns(terms, data):
    """A sum of numeric columns and factors. A factor loses its first level to an intercept."""
    names = [term.strip() for term in terms.split("+") if term.strip() not in ("", "1")]
    result = {} if "0" in names else {"Intercept": np.ones(len(data))}
    for name in (name for name in names if name != "0"):
        if pd.api.types.is_numeric_dtype(data[name]):
            result[name] = data[name]
        elif "0" in names:
            result |= {f"{name}[{level}]": data[name] == level for level in sorted(set(data[name]))}
        else:
            result |= {f"{name}[T.{level}]": data[name] == level for level in sorted(set(data[name]))[1:]}
    return pd.DataFrame(result, data.index, dtype=float)


def factors(effects, bar, groups, data):
    z, nesting = columns(effects, data), groups.split("/")
    blocks = [range(z.shape[1])] if bar == "|" else [range(j, j + 1) for j in range(z.shape[1])]
    for depth in range(1, len(nesting) + 1):
        codes = data.groupby(nesting[:depth], observed=True).ngroup().to_numpy()
        yield Factor(":".join(nesting[:depth]), codes, codes.max() + 1, z.to_numpy(), list(z), blocks)


class Dense:
    """The model of a fit, by the textbook formulas. X and Z come from the formula and the data, not from lmx."""

    def __init__(self, fit, data, weights=None):
        response, sides = fit.formula.split(" ~ ")
        random, offset = r"\(([^()|]+) (\|+) ([\w/]+)\)", r"offset\((\w+)\)"
        self.fit, self.weights = fit, data[weights].to_numpy() if weights else np.ones(len(data))
        self.x = columns(re.sub(f"{random}|{offset}", "", sides), data).to_numpy()
        self.y = (data[response] - sum(data[name] for name in re.findall(offset, sides))).to_numpy()
        self.groupings = [each for term in re.findall(random, sides) for each in factors(*term, data)]
        self.z = [(np.eye(g.count)[g.codes][:, :, None] * g.z[:, None]).reshape(len(data), -1) for g in self.groupings]

    def marginal(self, covariances):
        parts = zip(self.groupings, covariances, strict=True)
        return np.diag(1 / self.weights) + sum((g.codes[:, None] == g.codes) * (g.z @ c @ g.z.T) for g, c in parts)

    def at_fit(self):
        return [
            self.fit.ranef_cov[g.name].loc[g.labels, g.labels].to_numpy() / self.fit.sigma**2 for g in self.groupings
        ]

    def solve(self, covariances):
        lower = np.linalg.cholesky(self.marginal(covariances))
        x, y = np.linalg.solve(lower, self.x), np.linalg.solve(lower, self.y)
        beta = np.linalg.lstsq(x, y)[0]
        df = len(y) - self.fit.reml * x.shape[1]
        variance = np.sum((y - x @ beta) ** 2) / df
        criterion = 2 * np.log(np.diag(lower)).sum() + self.fit.reml * np.linalg.slogdet(x.T @ x)[1]
        return criterion + df * (1 + np.log(2 * np.pi * variance)), beta, variance * np.linalg.inv(x.T @ x)

    def covariances(self, theta):
        result, values = [], iter(theta)
        for grouping in self.groupings:
            root = np.zeros((grouping.z.shape[1],) * 2)
            for block in grouping.blocks:
                for i in block:
                    root[i, block.start : i + 1] = [next(values) for _ in range(block.start, i + 1)]
            result.append(root @ root.T)
        return result

    def minimum(self):
        blocks = [np.eye(len(block)) for g in self.groupings for block in g.blocks]
        start = np.concatenate([block[np.tril_indices(len(block))] for block in blocks])
        return optimize.minimize(lambda theta: self.solve(self.covariances(theta))[0], 0.7 * start).fun
