"""The objective and its optimality conditions, written from their definitions alone."""

from dataclasses import dataclass

import numpy as np


def huber(r, delta):
    return r**2 if delta is None else np.where(abs(r) <= delta, r**2, 2 * delta * abs(r) - delta**2)


def ridged(R, n):
    """Return the root of (1 - w) R'R + w diag(R'R), and the trace of R'R over that matrix."""
    share = np.clip(4 * len(R) / n - 1, 0, 1)
    w = 3 * share**2 - 2 * share**3
    if not w:
        return R, len(R)
    scale = np.linalg.norm(R, axis=0)
    scale *= scale > 1e-10 * scale.max()
    root = np.vstack([np.sqrt(1 - w) * R] * bool(w < 1) + [np.sqrt(w) * np.diag(scale)[scale > 0]])
    return root, np.sum((R @ np.linalg.pinv(root, 1e-10)) ** 2)


@dataclass
class Objective:
    """An expectile objective, or with ``scale_ratio`` a coupled one, in the user's coefficients."""

    X: np.ndarray
    y: np.ndarray
    tau: float
    groups: np.ndarray | None = None
    weights: np.ndarray | None = None
    standardize: bool = True
    fit_intercept: bool = True
    penalty: str = "lasso"
    concavity: float | None = None
    l1_ratio: float = 1.0
    penalty_factor: dict | None = None
    scale_ratio: float | None = None
    mean_weight: float = 1.0
    delta: float | None = None

    def __post_init__(self):
        n, p = self.X.shape
        self.w = np.full(n, 1 / n) if self.weights is None else self.weights / self.weights.sum()
        self.ratios = [1.0] if self.scale_ratio is None else [1.0, self.scale_ratio]
        self.lead = int(self.fit_intercept)
        self.design = np.hstack([np.ones((n, self.lead)), self.X])
        self.centred = self.X - self.lead * (self.w @ self.X)
        self.y_scale = np.sqrt(self.w @ (self.y - self.lead * (self.w @ self.y)) ** 2)
        labels = np.arange(p) if self.groups is None else np.asarray(self.groups)
        self.terms = []  # each group's columns, the matrix R with norm |R b|, and its level
        for label in dict.fromkeys(labels.tolist()):
            columns = np.flatnonzero(labels == label)
            R = np.eye(len(columns))
            size = len(columns)
            if self.standardize:
                block = np.sqrt(self.w)[:, None] * self.centred[:, columns]
                _, s, Vt = np.linalg.svd(block, full_matrices=False)
                R = (s[:, None] * Vt)[s > 1e-10 * max(s[0], 1.0)]
                R, size = ridged(R, n)
            level = (self.penalty_factor or {}).get(label, 1.0) * np.sqrt(size)
            self.terms += [(columns, R, level)] * bool(len(R))

    def fit(self, **options):
        """Return the package's fit of this objective."""
        import robustsparse as rs

        names = ["tau", "delta"] + ["scale_ratio", "mean_weight"] * (self.scale_ratio is not None)
        function = rs.gper if self.scale_ratio is None else rs.cogper
        return function(**self.shared(), **{name: getattr(self, name) for name in names}, **options)

    def shared(self):
        """Return the arguments that every fit function takes."""
        names = ["X", "y", "weights", "standardize", "fit_intercept", "penalty", "concavity"]
        groups = np.arange(self.X.shape[1]) if self.groups is None else self.groups
        names += ["l1_ratio", "penalty_factor"]
        return {"groups": groups, **{name: getattr(self, name) for name in names}}

    def blocks(self, params):
        return np.asarray(params).reshape(len(self.ratios), -1)

    def loss(self, params):
        fits = self.blocks(params) @ self.design.T
        r = self.y - fits.sum(axis=0)
        mean_part = self.mean_weight * huber(self.y - fits[0], self.delta) / 2 * (len(fits) - 1)
        return self.w @ (np.abs(self.tau - (r < 0)) * huber(r, self.delta) + mean_part)

    def sizes(self, params):
        """Return the norm of each group, by block."""
        slopes = self.blocks(params)[:, self.lead :]
        return np.array([[np.linalg.norm(R @ b[c]) for c, R, _ in self.terms] for b in slopes])

    def levels(self, lam):
        return lam * np.outer(self.ratios, [level for _, _, level in self.terms])

    def value(self, params, lam):
        """Return the lasso or elastic net objective."""
        return self.loss(params) + self.penalty_value(params, lam)

    def penalty_value(self, params, lam):
        t, alpha = self.sizes(params), self.l1_ratio
        ridge = (1 - alpha) * t**2 / (2 * self.y_scale)
        return np.sum(self.levels(lam) * (alpha * t + ridge))

    def slopes(self, sizes, lam):
        """Return the derivative of the penalty at these norms."""
        level = self.l1_ratio * self.levels(lam)
        if self.penalty == "scad":
            a = self.concavity or 3.7
            return np.where(sizes <= level, level, np.maximum(a * level - sizes, 0) / (a - 1))
        if self.penalty == "mcp":
            return np.maximum(level - sizes / (self.concavity or 3.0), 0)
        return level

    def violation(self, params, lam, psi=None):
        """Return the largest violation of stationarity over the group's level.

        ``psi`` replaces the loss's derivative.
        """
        blocks = self.blocks(params)
        fits = blocks @ self.design.T
        r = self.y - fits.sum(axis=0)
        reach = self.delta or np.inf
        psi = [psi(r) if psi else 2 * np.abs(self.tau - (r < 0)) * np.clip(r, -reach, reach)]
        if len(blocks) == 2:
            psi = [psi[0] + self.mean_weight * np.clip(self.y - fits[0], -reach, reach), psi[0]]
        sizes, levels = self.sizes(params), self.levels(lam)
        slopes, gaps = self.slopes(sizes, lam), [0.0]
        for b, score in enumerate(psi):
            pull = (self.centred if self.standardize else self.X).T @ (self.w * score)
            gaps.append(self.lead * self.standardize * abs(self.w @ score) / levels.max())
            for g, (columns, R, _) in enumerate(self.terms):
                own, theta = np.linalg.pinv(R).T @ pull[columns], R @ blocks[b, self.lead + columns]
                spread = 1.0 if self.standardize else max(np.linalg.norm(self.X[0, columns]), 1.0)
                if sizes[b, g] == 0:
                    gap = np.linalg.norm(own) - slopes[b, g]
                else:
                    ridge = levels[b, g] * (1 - self.l1_ratio) / self.y_scale
                    gap = np.linalg.norm(own - (slopes[b, g] / sizes[b, g] + ridge) * theta)
                gaps.append(gap / (levels[b, g] or levels.max() * spread))
        return max(gaps)

    def conic(self, lam, levels=None):
        """Return the minimizer according to Clarabel; ``levels`` replaces the lasso's."""
        import cvxpy as cp

        blocks = [cp.Variable(self.design.shape[1]) for _ in self.ratios]
        r = self.y - self.design @ sum(blocks)
        square = (lambda x: cp.huber(x, self.delta)) if self.delta else cp.square
        total = self.w @ (self.tau * square(cp.pos(r)) + (1 - self.tau) * square(cp.neg(r)))
        if len(blocks) == 2:
            total += self.mean_weight / 2 * self.w @ square(self.y - self.design @ blocks[0])
        return self.solve(total, blocks, lam, levels)

    def solve(self, total, blocks, lam, levels=None):
        """Add the penalty to a cvxpy loss, and return the minimizer."""
        import cvxpy as cp

        ridges = self.levels(lam) * (1 - self.l1_ratio) / (2 * self.y_scale)
        levels = self.l1_ratio * self.levels(lam) if levels is None else levels
        for b, block in enumerate(blocks):
            for g, (columns, R, _) in enumerate(self.terms):
                theta = R @ block[self.lead + columns]
                total += levels[b, g] * cp.norm(theta)
                if ridges[b, g]:
                    total += ridges[b, g] * cp.sum_squares(theta)
        problem = cp.Problem(cp.Minimize(total))
        try:
            problem.solve(solver="CLARABEL")
        except cp.SolverError:
            problem.solve(solver="SCS", eps=1e-9)
        return np.concatenate([block.value for block in blocks])


@dataclass
class Composite:
    """A weighted sum of losses, each with its own intercept, under an `Objective`'s penalty."""

    base: Objective
    parts: list  # of (name, parameter)
    weights: list

    def losses(self):
        import robustsparse as rs

        return [getattr(rs.losses, name)(*[x] * (x is not None)) for name, x in self.parts]

    def _total(self, slopes, intercepts):
        import cvxpy as cp

        total = 0
        for k, (name, x) in enumerate(self.parts):
            r = self.base.y - self.base.X @ slopes - intercepts[k] * self.base.lead
            rows = {
                "absolute": lambda r, x: cp.abs(r),
                "squared": lambda r, x: cp.square(r),
                "huber": cp.huber,
                "quantile": lambda r, x: x * cp.pos(r) + (1 - x) * cp.neg(r),
                "expectile": lambda r, x: x * cp.pos(r) ** 2 + (1 - x) * cp.neg(r) ** 2,
            }[name](r, x)
            total += self.weights[k] * (self.base.w @ rows)
        return total

    def value(self, params, intercepts, lam, levels=None):
        params = np.asarray(params)
        loss = self._total(params[self.base.lead :], np.asarray(intercepts)).value
        if levels is not None:
            return loss + np.sum(levels * self.base.sizes(params))
        return loss + self.base.penalty_value(params, lam)

    def least(self, lam, levels=None):
        """Return the least objective, according to Clarabel."""
        import cvxpy as cp

        block, intercepts = cp.Variable(self.base.design.shape[1]), cp.Variable(len(self.parts))
        total = self._total(block[self.base.lead :], intercepts)
        params = self.base.solve(total, [block], lam, levels)
        return self.value(params, intercepts.value, lam, levels)


def random_objective(seed, largest=(60, 90), penalties=("lasso",)):
    """Draw a problem with correlated, unevenly scaled columns in scattered, deficient groups."""
    rng = np.random.default_rng(seed)
    n, p = rng.integers(15, largest[0]), rng.integers(4, largest[1])
    shared = rng.choice([0.0, 1.0, 3.0])
    X = rng.normal(size=(n, p)) + shared * rng.normal(size=(n, 1))
    if rng.random() < 0.25:
        X = rng.binomial(2, 0.2, size=(n, p)).astype(float)
    y = X[:, :3] @ rng.normal(size=3) + (1 + np.abs(X[:, 3])) * rng.standard_t(4, size=n) + 5
    X = X * np.exp(rng.normal(size=p)) + rng.normal(size=p)
    groups = rng.integers(0, max(p // 3, 2), size=p) if rng.random() < 0.6 else np.arange(p)
    if rng.random() < 0.5:
        X[:, -1], X[:, -2] = 2 * X[:, 0], X[:, 1]
        groups[-1] = groups[0]
    labels = np.unique(groups).tolist()
    factors = {label: rng.uniform(0.5, 2) for label in labels[:4]}
    if rng.random() < 0.3 and np.sum(groups == labels[0]) < n / 3 and len(labels) > 1:
        factors[labels[0]] = 0.0
    coupled = rng.random() < 0.4
    return Objective(
        X,
        y,
        tau=rng.choice([0.01, 0.1, 0.3, 0.85, 0.99] + [0.5] * (not coupled)),
        groups=groups,
        weights=rng.exponential(size=n) if rng.random() < 0.5 else None,
        standardize=bool(rng.random() < 0.6),
        fit_intercept=bool(rng.random() < 0.85),
        penalty=str(rng.choice(penalties)),
        l1_ratio=rng.choice([1.0, 1.0, 1.0, 0.3]),
        penalty_factor=factors,
        scale_ratio=rng.choice([0.3, 1.0]) if coupled else None,
        mean_weight=rng.choice([1.0, 2.5]),
    )
