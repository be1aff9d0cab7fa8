"""The paper's pseudocode, line by line in plain NumPy. It shares no code with the package.

``a`` and ``b`` are the processed changes and regressors, one row a period.
"""

import numpy as np


def p_star(x, theta, lambda0, lambda1=1.0):
    odds = lambda0 * (1 - theta) / (lambda1 * theta)
    return 1 / (1 + odds * np.exp(np.abs(x) * (lambda1 - lambda0)))


def lasso(a, b, penalty, beta, tolerance):
    """Minimise sum(e^2) + 2 sum(penalty |beta|) by cyclic coordinate descent."""
    beta, norms = beta.copy(), (b**2).sum(axis=0)
    residual = a - b @ beta
    while True:
        largest = 0.0
        for i in range(len(beta)):
            pull = b[:, i] @ residual + norms[i] * beta[i]
            new = np.sign(pull) * max(abs(pull) - penalty[i], 0) / norms[i]
            if new != beta[i]:
                residual -= b[:, i] * (new - beta[i])
                largest, beta[i] = max(largest, abs(new - beta[i])), new
        if largest < tolerance:
            return beta


def em(a, b, lambda0, lambda1=1.0, cap=1e-7, iterations=500, tolerance=1e-12):
    rows, p = b.shape
    prior_a, prior_b = 1, p
    beta, theta, sigma2 = np.zeros(p), 0.5, 1.0
    for _ in range(iterations):
        rates = lambda0 + (lambda1 - lambda0) * p_star(beta, theta, lambda0, lambda1)
        new = lasso(a, b, sigma2 * rates, beta, tolerance)
        total = p_star(new, theta, lambda0, lambda1).sum()
        theta = max((prior_a - 1 + total) / (prior_a + prior_b + p - 2), 1e-12)
        sigma2 = ((a - b @ new) ** 2).sum() / (rows - 2)
        moved, beta = np.linalg.norm(new - beta), new
        if moved < cap:
            break
    return beta, theta, sigma2


def all_columns(a, b, lambda0, **controls):
    return np.column_stack([em(column, b, lambda0, **controls)[0] for column in a.T])


def algorithm1(a, b, n_r=25):
    rows, p = a.shape
    lambda0, ranks = 2.0 * rows, []
    while len(ranks) < n_r or len(set(ranks[-n_r:])) > 1 or ranks[-1] == p:
        lambda0 += 0.1 * rows
        r = all_columns(a, b, lambda0)
        ranks.append(int(r.any(axis=0).sum()))
    return r, ranks


def first_phase(a, b, **controls):
    rows, p = a.shape
    lambda0, rank = 2.0 * rows, p
    while rank >= p / 2:
        lambda0 += 0.1 * rows
        r = all_columns(a, b, lambda0, **controls)
        rank = r.any(axis=0).sum()
    return r, lambda0


def second_phase(a, b, r, lambda0, rng, n_r=55, **controls):
    rows, p = a.shape
    r, lambda0 = r.copy(), np.full(p, lambda0)
    # Any order of P gives a uniform draw; this is the package's, so that seeds can be compared.
    alive = sorted(np.flatnonzero(r.any(axis=0)), key=lambda j: -np.abs(a[:, j] @ b).max())
    ranks = []
    while alive and (len(ranks) < n_r or len(set(ranks[-n_r:])) > 1):
        j = alive[int(rng.random() * len(alive))]
        lambda0[j] += 0.05 * rows * len(alive)
        r[:, j] = em(a[:, j], b, lambda0[j], **controls)[0]
        if not r[:, j].any():
            alive.remove(j)
        ranks.append(len(alive))
    return r, ranks
