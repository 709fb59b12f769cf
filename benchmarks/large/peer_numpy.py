"""The work as a competent user of NumPy writes it: shared gains once, and all runs in a product."""

import numpy as np
from scipy.optimize import minimize

from benchmarks.large.problems import STUDY_RUNS, STUDY_STEPS
from benchmarks.plain import fields_of


def _arrays(model):
    fields = fields_of(model)
    return [np.array(fields[name]) for name in ("F", "H", "Q", "R", "m0", "P0")]


def _covariances(F, H, Q, R, P, steps):
    """The gain, the inverse of S and the filtered covariance at each step. Q may lead with runs."""
    for _ in range(steps):
        cross = P @ H.T
        inverse = np.linalg.inv(H @ cross + R)
        gain = cross @ inverse
        P = P - gain @ cross.mT
        P = (P + P.mT) / 2
        yield gain, inverse, P
        P = F @ P @ F.T + Q


def filtered(problem):
    (F, H, Q, R, m0, P0), y = _arrays(problem.model), problem.y
    runs, steps, _ = y.shape

    def run():
        x, means = m0, np.empty((steps, runs, len(F)))
        for t, (gain, _, _) in enumerate(_covariances(F, H, Q, R, P0, steps)):
            v = y[:, t] - x @ H.T
            means[t] = x + (v @ gain.T if gain.ndim == 2 else (gain @ v[..., None])[..., 0])
            x = means[t] @ F.T
        return means.swapaxes(0, 1)

    return run


def study(model, runs=STUDY_RUNS, steps=STUDY_STEPS):
    """It stores no run. Its draws are in float32, as those of kfjax are."""
    F, H, Q, R, m0, P0 = _arrays(model)

    def run():
        rng = np.random.default_rng(0)
        start, push, noise = (np.linalg.cholesky(cov).T for cov in (P0, Q, R))

        def draw(root):
            return rng.standard_normal((runs, len(root)), np.float32) @ root

        x, mean, mse, nees = m0 + draw(start), m0, [], []
        for gain, _, P in _covariances(F, H, Q, R, P0, steps):
            y = x @ H.T + draw(noise)
            mean = mean + (y - mean @ H.T) @ gain.T
            error = mean - x
            moments = error.T @ error / runs
            mse.append(moments.diagonal())
            nees.append(np.linalg.solve(P, moments).trace())
            x, mean = x @ F.T + draw(push), mean @ F.T
        return np.mean(mse, 0), np.mean(nees) / len(F)

    return run


def _likelihood_and_score(F, H, Q, R, m0, P0, y):
    """The score is by the diagonals of Q and R, from the disturbance smoother. y leads with steps.

    Durbin and Koopman, Time Series Analysis by State Space Methods (2012), section 7.3.3.
    """
    (steps, runs, m), n = y.shape, len(F)
    gains, inverses, _ = map(np.array, zip(*_covariances(F, H, Q, R, P0, steps), strict=True))
    K = F @ gains
    L, driven = F - K @ H, y @ K.mT

    x = np.empty((steps, runs, n))
    x[0] = m0
    for t in range(steps - 1):
        x[t + 1] = x[t] @ L[t].T + driven[t]
    v = y - x @ H.T
    weighted = v @ inverses
    logarithms = np.linalg.slogdet(inverses)[1].sum() - steps * m * np.log(2 * np.pi)
    likelihood = (runs * logarithms - np.vdot(v, weighted)) / 2

    r, N = np.zeros((steps, runs, n)), np.zeros((steps, n, n))
    news, information = weighted @ H, H.T @ inverses @ H
    for t in range(steps - 1, 0, -1):
        r[t - 1] = news[t] + r[t] @ L[t]
        N[t - 1] = information[t] + L[t].T @ N[t] @ L[t]
    u, D = weighted - r @ K, inverses + K.mT @ N @ K
    scores = [
        np.einsum("tri,tri->i", a, a) - runs * np.einsum("tii->i", b) for a, b in ((r, N), (u, D))
    ]
    return likelihood, np.concatenate(scores) / 2


def fit(problem):
    """SciPy's L-BFGS, on the logarithms of the variances."""
    F, H, Q, R, m0, P0 = _arrays(problem.model)
    y = np.ascontiguousarray(problem.y.swapaxes(0, 1))

    def loss(logarithms):
        variances = np.exp(logarithms)
        noises = map(np.diag, np.split(variances, [len(F)]))
        likelihood, score = _likelihood_and_score(F, H, *noises, m0, P0, y)
        return -likelihood / y.size, -score * variances / y.size

    start = np.log(np.r_[Q.diagonal(), R.diagonal()])
    return lambda: -y.size * minimize(loss, start, jac=True, method="L-BFGS-B").fun
