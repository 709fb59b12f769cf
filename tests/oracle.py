"""Dense joint-Gaussian conditioning in NumPy, and random problems to try it on."""

from dataclasses import dataclass

import jax
import numpy as np
import scipy.linalg

import kfjax as kf


def close(actual, expected, tolerance=1e-9):
    """Equal to `tolerance`, relative to the largest entry, and of the same shape."""
    actual, expected = np.asarray(actual), np.asarray(expected, float)
    assert actual.shape == expected.shape
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * (scale or 1), equal_nan=False
    )


def assert_identical(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for pair in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(*pair, strict=True)


def random_covariance(rng, size, *leading):
    root = rng.normal(size=(*leading, size, size + 2))
    return root @ root.mT / (size + 2)


def random_fields(rng, steps=5, n=3, m=2, q=2, p=2, correlated=True):
    """Every field, different at each step."""
    joint = random_covariance(rng, q + m, steps)
    shapes = {"G": (n, q), "H": (m, n), "B": (n, p), "D": (m, p), "b": (n,), "d": (m,)}
    fields = {name: rng.normal(size=(steps, *shape)) for name, shape in shapes.items()}
    fields |= {"Q": joint[:, :q, :q], "R": joint[:, q:, q:]}
    fields["F"] = rng.normal(size=(steps, n, n)) / np.sqrt(n)
    if correlated:
        fields["C"] = joint[:, :q, q:]
    timed = {name: kf.PerStep(value) for name, value in fields.items()}
    return timed | {"m0": rng.normal(size=n), "P0": random_covariance(rng, n)}


@dataclass
class Problem:
    model: kf.Model
    y: np.ndarray
    u: np.ndarray | None = None

    def joint(self):
        return Joint(self.model, len(self.y), self.u)


def random_problem(seed, steps=5, n=3, m=2, **options):
    """A time-varying model with inputs, correlated noise, and gaps in parts and in whole rows."""
    rng = np.random.default_rng(seed)
    model = kf.Model(**random_fields(rng, steps, n, m, **options))
    y = rng.normal(size=(steps, m))
    y[1::4, 0] = y[3::7] = np.nan
    return Problem(model, y, rng.normal(size=(steps, model.input_size)))


def field_at(model, name, step):
    field = getattr(model, name)
    if field is None:
        return None
    return np.asarray(field.value[step] if isinstance(field, kf.PerStep) else field, float)


class Joint:
    """All states and observations as affine functions of x[0] and the noises."""

    def __init__(self, model, steps, u=None):
        n, (m, q) = model.state_size, (len(field_at(model, name, 0)) for name in "RQ")
        causes = np.eye(n + steps * (q + m))
        noise = causes[n:].reshape(steps, q + m, -1)
        self.w, self.v = noise[:, :q], noise[:, q:]
        parts, x, x_mean = [field_at(model, "P0", 0)], [causes[:n]], [field_at(model, "m0", 0)]
        y, y_mean = [], []
        for t in range(steps):
            F, G, H, Q, R, C, B, D, b, d = (field_at(model, name, t) for name in "FGHQRCBDbd")
            C = np.zeros((q, m)) if C is None else C
            parts.append(np.block([[Q, C], [C.T, R]]))
            y.append(H @ x[t] + self.v[t])
            y_mean.append(H @ x_mean[t] + (0 if D is None else D @ u[t]) + (0 if d is None else d))
            x.append(F @ x[t] + G @ self.w[t])
            x_mean.append(F @ x_mean[t] + (0 if B is None else B @ u[t]) + (0 if b is None else b))
        self.cov = scipy.linalg.block_diag(*parts)
        self.x, self.x_mean, self.y, self.y_mean = map(np.array, (x, x_mean, y, y_mean))
        self.steps = steps

    def _observed(self, y, last):
        seen = np.zeros(self.y_mean.shape, bool)
        seen[: len(y)] = ~np.isnan(y)
        seen[max(last + 1, 0) :] = False
        return self.y[seen], y[seen[: len(y)]] - self.y_mean[seen]

    def causes_given(self, y, last):
        """The mean and covariance of the causes, given y[0..last]."""
        rows, surprise = self._observed(y, last)
        gain = np.linalg.solve(rows @ self.cov @ rows.T, rows @ self.cov).T
        return gain @ surprise, self.cov - gain @ rows @ self.cov

    def estimates(self, y, pairs):
        """x[t] given y[0..last], stacked for each (t, last)."""
        means, covs = [], []
        for t, last in pairs:
            mean, cov = self.causes_given(y, last)
            means.append(self.x_mean[t] + self.x[t] @ mean)
            covs.append(self.x[t] @ cov @ self.x[t].T)
        return np.array(means), np.array(covs)

    def filtered(self, y):
        return self.estimates(y, [(t, t) for t in range(len(y))])

    def smoothed(self, y):
        mean, cov = self.causes_given(y, len(y))
        x = self.x[: len(y)]
        return self.x_mean[: len(y)] + x @ mean, x @ cov @ x.mT

    def cross_cov(self, y):
        x = self.x[: len(y)]
        return x[:-1] @ self.causes_given(y, len(y))[1] @ x[1:].mT

    def log_likelihood(self, y):
        rows, surprise = self._observed(y, len(y))
        cov = rows @ self.cov @ rows.T
        squares = surprise @ np.linalg.solve(cov, surprise)
        return -(np.linalg.slogdet(2 * np.pi * cov)[1] + squares) / 2


def all_close(found, expected, tolerance=1e-9):
    """`close`, for each array of two pytrees."""
    for ours, right in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        close(ours, right, tolerance)


def matches(estimate, moments, tolerance=1e-9):
    assert np.all(estimate.ok)
    close(estimate.mean, moments[0], tolerance)
    close(estimate.cov, moments[1], tolerance)


def slope(function, step=1e-3):
    """The derivative at 0 of a function of one number, by differences of order six."""
    weights = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}
    return sum(w * (function(k * step) - function(-k * step)) for k, w in weights.items()) / step


def unit_model(**changes):
    return kf.Model(**{"F": 1, "H": 1, "Q": 1, "R": 1, "P0": 1} | changes)


def check_runs(model, y, picks, u=None):
    filtered, smoothed = kf.filter(model, y, u=u), kf.smooth(model, y, u=u)
    for run in picks:
        own = model.replace(Q=model.Q.value[run]) if isinstance(model.Q, kf.PerRun) else model
        joint = Joint(own, y.shape[1], u)
        for found, (mean, cov) in (
            (filtered, joint.filtered(y[run])),
            (smoothed, joint.smoothed(y[run])),
        ):
            close(found.mean[run], mean)
            close(found.cov[run] if found.cov.ndim == 4 else found.cov, cov)
            close(found.log_likelihood[run], joint.log_likelihood(y[run]))
    assert filtered.ok.all()
    return filtered


def direction_for(model, name, rng):
    shape = jax.tree.leaves(getattr(model, name))[0].shape
    change = 0.05 * rng.normal(size=shape)
    return change + change.mT if name in ("Q", "R", "P0") else change


def moved(model, name, change):
    return model.replace(**{name: jax.tree.map(lambda a: a + change, getattr(model, name))})
