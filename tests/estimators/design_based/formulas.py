"""CCV-BC as docs/methods.md writes it, one cluster at a time, for one coefficient.

`units` has a row for each assignment unit: its influence s, cluster g, arm w and weight o.
"""

import numpy as np
import pandas as pd
from scipy import stats


def influence(data, regressors, term="w", weights=None):
    """Return the units of least squares on these columns, when each row is one."""
    o = np.ones(len(data)) if weights is None else data[weights].to_numpy()
    x = np.column_stack([data[term], regressors]).astype(float)
    loadings = np.linalg.pinv(x * np.sqrt(o)[:, None]) * np.sqrt(o)
    resid = data.y.to_numpy() - x @ (loadings @ data.y.to_numpy())
    partial = loadings[0] / o / np.sqrt(loadings[0] ** 2 @ (1 / o))
    columns = {"s": loadings[0] * resid, "g": data.g, "w": data[term], "o": o}
    return pd.DataFrame(columns | {"x": partial, "u": resid, "loading": loadings[0]})


def standing_in(sizes, usable, mass):
    """Each usable cluster's factor: the mass of its class of sizes, over that of the usable."""
    classes, current = [], []
    for size in sorted(set(sizes), reverse=True):
        enough = usable[np.isin(sizes, current)].sum() >= 6 and usable[sizes <= size].sum() >= 6
        if enough:
            classes, current = [*classes, current], []
        current.append(size)
    factor = np.zeros(len(sizes))
    for each in (*classes, current):
        inside = np.isin(sizes, each)
        factor[inside & usable] = mass[inside].sum() / mass[inside & usable].sum()
    return factor


def relative_variance(statistic, n, by_chance, steady):
    """Return J, the statistic over its mean, and J's variance in each cluster."""
    a = n / n.sum()
    for _ in range(3):
        mean = a @ statistic
        j, b = statistic / mean, by_chance(mean)
        kappa, rho = (a**2 @ (j - 1) ** 2 - a**2 * (1 - a) @ b) / (a**2 * (1 - a) @ steady), 1
        if kappa <= 0:
            kappa, rho = 0, a**2 @ (j - 1) ** 2 / (a**2 * (1 - a) @ b)
        a = 1 / (kappa * steady + b + 1 / n**2)
        a /= a.sum()
    return j, kappa * steady + rho * b


def sampled(squares, shares):
    return squares @ np.where(shares > 0.1, 1 / (1 - shares), 1)


def within(units, p=1, q=1, controls=0, df=1):
    rows = []
    for _, own in units.groupby("g"):
        weight, squares, noise = own.o.sum(), own.o @ own.o, 0
        for arm in (0, 1):
            cell = own[own.w == arm]
            effective = cell.o.sum() ** 2 / (cell.o @ cell.o) if len(cell) else 0
            if effective <= 1.1:
                noise = np.nan
                continue
            left = (1 - 1 / effective) * ((effective - 1) / (len(cell) - 1)) ** (2 / len(cell))
            noise += ((cell.s - cell.o * cell.s.sum() / cell.o.sum()) ** 2).sum() / left
        if len(own) > 1:
            h = (own.o @ own.w) * (own.o @ (1 - own.w)) / (weight**2 - squares)
            size, n = weight - squares / weight, max(weight**2 / squares, 2)
            rows.append((own.s.sum(), noise, h, size, n, len(own), squares))
    s, noise, h, size, n, count, squares = np.array(rows).T

    def by_chance(eta):
        return (4 * (n - 2) * max(1 / (4 * eta) - 1, 0) + 2 * (1 / (2 * eta) - 1)) / (n * (n - 1))

    j, v = relative_variance(h, n, by_chance, np.maximum((n - 2) * (n - 3), 0) / (n * (n - 1)))
    shares, usable, could = size * j / (size @ j), ~np.isnan(noise), count >= 4
    whole, f = s**2 / (1 - shares), np.ones(len(s))
    f[could] = np.minimum(standing_in(count[could], usable[could], (size * j)[could] ** 2), 3)
    fixed = f * (1 - (1 - p) * squares / size**2) / (1 + v) * (whole - noise)
    variance = q * (whole.sum() - fixed[usable].sum()) + (1 - q) * sampled(whole, shares)
    return variance * (1 + controls / df)


def pooled(units, p=1, q=1):
    cells = units.groupby(["g", "w"]).s
    n, mean, noise, total = (
        each.unstack().fillna(0).to_numpy()
        for each in (cells.size(), cells.mean(), cells.sem() ** 2, cells.sum())
    )
    size, s, mu = n.sum(axis=1), total.sum(axis=1), units.w.mean()
    usable = (n >= 2).all(axis=1)
    chance = np.where(n < 2, stats.binom.cdf(1, size[:, None], [1 - mu, mu]), 1).min(axis=1)
    by_design = (size >= 4) & (chance < 0.001)
    inside = (size >= 4) & ~by_design
    squares = (units.s**2).groupby(units.g).sum().to_numpy()

    share, count = (n[:, 1] / size)[inside], size[inside]
    binomial, weights = share * (1 - share) / (count - 1), count
    for _ in range(2):
        a = weights / weights.sum()
        spread = max((a @ (share - a @ share) ** 2 - a * (1 - a) @ binomial) / (1 - a @ a), 0)
        weights = 1 / (spread + np.mean(binomial * count) / count)
    spread += (count @ share / count.sum() - mu) ** 2
    gaps = ((mean @ [-1, 1]) ** 2 - noise.sum(axis=1))[inside]
    effects = ((mean @ [1 - mu, mu]) ** 2 - noise @ [(1 - mu) ** 2, mu**2])[inside]
    pairs, each = (m * standing_in(count, usable[inside], m) for m in (count * (count - 1), count))
    meat = (
        squares[inside].sum() + spread * pairs @ gaps - p * each @ effects + s[~inside] @ s[~inside]
    )
    r = 1 - size[by_design] @ size[by_design] / (size @ size)
    shares = n / n.sum(axis=0)
    heavy = (total / np.where(shares > 0.1, 1 - shares, 1)).sum(axis=1)
    return q * (r * meat + (1 - r) * s @ s) + (1 - q) * heavy @ heavy


def lines(units):
    """Each cluster's regression of û on (1, x), with its HC2 covariance. Rows have equal weight."""
    found = []
    for _, own in units.groupby("g"):
        design = np.column_stack([np.ones(len(own)), own.x])
        solver = np.linalg.pinv(design)
        line = solver @ own.u
        e = ((own.u - design @ line) ** 2 / (1 - np.diag(design @ solver))).to_numpy()
        found.append((own.x.to_numpy(), own.x @ own.u, line, solver * e @ solver.T, own.x**2 @ e))
    return [list(each) for each in zip(*found, strict=True)]


def dose_within(units, p=1, q=1):
    x, s, _, _, noise = lines(units)
    n, shares = np.array([len(each) for each in x]), np.array([each @ each for each in x])
    fourth = sum((each**4).sum() * (len(each) / (len(each) - 1)) ** 2 for each in x) / n.sum()
    last = (n - 3) / (n * (n - 1))
    _, v = relative_variance(
        shares / (n - 1), n, lambda mean: fourth / mean**2 / n - last, 1 - last
    )
    whole = np.array(s) ** 2 / (1 - shares)
    fixed = (1 - (1 - p) * n / (n - 1) ** 2) / (1 + v) * (whole - noise)
    variance = q * (whole - fixed).sum() + (1 - q) * sampled(whole, shares)
    return variance * (units.loading @ units.loading)


def dose_pooled(units, p=1):
    """For q = 1, without controls, where every cluster has ten units or more."""
    x, _, line, cov, noise = lines(units)
    n, total = np.array([len(each) for each in x]), len(units)
    unit = np.diag([total**0.5, total])  # Puts x on a scale where its mean square is 1.
    powers = [np.column_stack([each, each**2]) @ unit for each in x]
    means = np.array([each.mean(axis=0) for each in powers])
    by_chance = sum((len(each) - 1) * np.cov(each.T) for each in powers) / (n - 1).sum()
    a, scale = n / n.sum(), np.sqrt(np.outer(np.diag(by_chance), np.diag(by_chance)))
    for _ in range(3):
        gaps, kept = means - a @ means, a**2 * (1 - a)
        between = ((gaps.T * a**2) @ gaps - by_chance * (kept / n).sum()) / kept.sum()
        values, vectors = np.linalg.eigh(between / scale)
        between = vectors * np.maximum(values, 0) @ vectors.T * scale
        a = 1 / (np.maximum(values, 0).mean() + 1 / n)
        a /= a.sum()
    variance, back = sum(noise), total * np.linalg.inv(unit)
    for size, gamma, error in zip(n, line, cov, strict=True):
        spread = between + (by_chance + np.diag([0, 1 - p])) / size
        share = size / total / (1 + size / total * (between + by_chance / size)[1, 1])
        variance += share**2 * np.trace(spread @ back @ (np.outer(gamma, gamma) - error) @ back)
    return variance * (units.loading @ units.loading)


def explained(units, traits, within):
    """What attributes explain of Σ s², at p = q = 1."""
    z = (traits - traits.groupby(within).transform("mean")).to_numpy()
    projection, s = z @ np.linalg.pinv(z), units.s.to_numpy()
    noise = np.diag(projection) @ s**2
    return max(s @ projection @ s - noise * (1 + np.sqrt(2 / z.shape[1])), 0)


def within_strata(units, p=1):
    """Without fixed effects, for strata b nested in clusters, each with two units in each arm."""
    cells = units.groupby(["b", "w"]).s
    n, mean, noise = (
        each.unstack().to_numpy() for each in (cells.size(), cells.mean(), cells.sem() ** 2)
    )
    size, mu, g = n.sum(axis=1), units.w.mean(), units.groupby("b").g.first().to_numpy()
    share, weights = n[:, 1] / size, size
    binomial = share * (1 - share) / (size - 1)
    for _ in range(2):
        a = weights / weights.sum()
        free = a * (1 - a)
        raw = (a @ (share - a @ share) ** 2 - free @ binomial) / free.sum()
        weights = 1 / (max(raw, 0) + np.mean(binomial * size) / size)
    fixed = min(-raw * free.sum(), free @ binomial) / (free @ (1 / (size - 1))) if raw < 0 else 0
    d = mean @ [-1, 1]
    own = (max(raw, 0) * size * (size - 1) - fixed * size) @ (d**2 - noise.sum(axis=1))
    effects = size @ ((mean @ [1 - mu, mu]) ** 2 - noise @ [(1 - mu) ** 2, mu**2])

    others = (g[:, None] == g) & ~np.eye(len(g), dtype=bool)
    mass, gaps = (g[:, None] == g) @ weights, share - mu
    pair = np.outer(weights, weights) / mass * others
    centring = (np.bincount(g, weights * gaps) ** 2).sum() / weights.sum() ** 2
    alike = gaps @ pair @ gaps / pair.sum() + centring
    return units.s @ units.s + own - p * effects + alike * (size * d) @ others @ (size * d)
