"""The work, done by kfjax. `prepare` returns a function that does it once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import kfjax as kf
from benchmarks.cases import linear_problem, radar_problem, riccati_problems


def compiled(function, *arguments):
    """Everything is an argument, so that nothing is folded at compile time."""
    return functools.partial(jax.jit(function), *jax.block_until_ready(jax.device_put(arguments)))


def _model(case, fields):
    markers = dict.fromkeys("QR" if case.per_run else "", kf.PerRun)
    markers |= dict.fromkeys("FH" if case.varying else "", kf.PerStep)
    return kf.Model(**{name: markers.get(name, lambda a: a)(a) for name, a in fields.items()})


def _gradient(model, y, mask):
    def total(Q, R):
        return kf.log_likelihood(model.replace(Q=Q, R=R), y, mask=mask).sum()

    return jax.tree.leaves(jax.grad(total, (0, 1))(model.Q, model.R))


_LINEAR = {
    "filter": lambda model, y, mask: kf.filter(model, y, mask=mask).mean,
    "sqrt": lambda model, y, mask: kf.filter(model, y, mask=mask, form="sqrt").mean,
    "smooth": lambda model, y, mask: kf.smooth(model, y, mask=mask).mean,
    "fixed_lag": lambda model, y, mask: kf.fixed_lag(model, y, 5, mask=mask).mean,
    "likelihood": lambda model, y, mask: kf.log_likelihood(model, y, mask=mask),
    "gradient": _gradient,
}


def prepare(case):
    if case.work == "dare":
        return compiled(kf.solve_dare, *riccati_problems(case))
    if case.work in ("extended", "unscented"):
        method = kf.Extended() if case.work == "extended" else kf.Unscented()
        return compiled(lambda m, y: kf.filter(m, y, method=method).mean, *radar_problem(case))

    fields, y = linear_problem(case)
    mask = fields.pop("seen", None)
    model = _model(case, fields)
    if case.work == "study":
        return lambda: kf.monte_carlo(0, model, runs=case.runs, steps=case.steps).mse
    if case.work == "pooled_fit":
        y = jnp.asarray(y)
        return lambda: kf.fit(model, y).log_likelihood
    if case.work == "separate_fits":
        return lambda: kf.fit(model, y, per_run=True).log_likelihood
    if case.work == "kalman_bucy":
        A = (fields.pop("F") - np.eye(case.n)) * 10
        model, times = kf.ContinuousModel(A=A, **fields), 0.1 * np.arange(case.steps)
        return compiled(lambda m, y, t: kf.kalman_bucy(m, y, t).mean, model, y, times)
    return compiled(_LINEAR[case.work], model, y, mask)
