"""The work, done by kfjax. `prepare` returns a function that does it once."""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import kfjax as kf
from benchmarks.cases import (
    NETWORK_STEPS,
    linear_problem,
    live_problem,
    network_problem,
    radar_problem,
    riccati_problems,
    switching_problem,
)


def on_device(function, *arguments):
    return functools.partial(function, *jax.block_until_ready(jax.device_put(arguments)))


def compiled(function, *arguments):
    """Everything is an argument, so that nothing is folded at compile time."""
    return on_device(jax.jit(function), *arguments)


def model_of(case, fields):
    markers = dict.fromkeys("QR" if case.per_run else "", kf.PerRun)
    markers |= dict.fromkeys("FH" if case.varying else "", kf.PerStep)
    return kf.Model(**{name: markers.get(name, lambda a: a)(a) for name, a in fields.items()})


def noise_gradient(model, y, **options):
    def total(Q, R):
        return kf.log_likelihood(model.replace(Q=Q, R=R), y, **options).sum()

    return jax.tree.leaves(jax.grad(total, (0, 1))(model.Q, model.R))


def _usual_fields(estimate):
    mean, std = estimate.mean, estimate.std
    assert np.all(estimate.ok)
    return mean, std


_LINEAR = {
    "smooth_usual": lambda model, y, mask: _usual_fields(kf.smooth(model, y, mask=mask)),
    "filter": lambda model, y, mask: kf.filter(model, y, mask=mask).mean,
    "last": lambda model, y, mask: kf.filter(model, y, mask=mask).next.mean,
    "sqrt": lambda model, y, mask: kf.filter(model, y, mask=mask, form="sqrt").mean,
    "smooth": lambda model, y, mask: kf.smooth(model, y, mask=mask).mean,
    "fixed_lag": lambda model, y, mask: kf.fixed_lag(model, y, 5, mask=mask).mean,
    "everything": lambda model, y, mask: kf.filter(model, y, mask=mask),
    "likelihood": lambda model, y, mask: kf.log_likelihood(model, y, mask=mask),
    "gradient": lambda model, y, mask: noise_gradient(model, y, mask=mask),
}


def _gaussian(key, shape):
    return jax.random.normal(key, shape)  # in float64, like the peer's; the default is float32


def _nile_fit(steps):
    fit = kf.fit(kf.models.local_level(), kf.datasets.nile().volume[:steps])
    return len(fit.summary())


def readme_example():
    text = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    return re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]


def _readme():
    code = readme_example()
    jax.config.update("jax_enable_x64", False)
    return lambda: exec(code, {"print": str}) or 1


def _live(case):
    lengths, y, matrices = live_problem(case)
    fixed = kf.models.constant_velocity(2, dt=0.1)
    model_for = {
        "live": lambda dt: fixed,
        "live_replace": lambda dt: fixed.replace(**dict(zip("FG", matrices(dt), strict=True))),
        "live_ready": lambda dt: kf.models.constant_velocity(2, dt=dt),
    }[case.work]

    def run():
        belief = kf.Gaussian(fixed.m0, fixed.P0)
        for dt, reading in zip(lengths, y, strict=True):
            model = model_for(dt)
            belief = kf.predict(model, kf.update(model, belief, reading))
        return belief.mean

    return run


def _network(case):
    weights, build, y = network_problem(case)

    def run():
        options = {"optimizer": optax.adam(0.01), "max_steps": NETWORK_STEPS}
        return kf.fit_parameters(build, weights, y, **options).log_likelihood

    return run


def prepare(case):
    call = compiled if case.jit else on_device
    if case.work == "nile_again":
        _nile_fit(100)
    if case.work.startswith("nile"):
        return functools.partial(_nile_fit, 100 if case.work == "nile" else 99)
    if case.work == "readme":
        return _readme()
    if case.work.startswith("live"):
        return _live(case)
    if case.work == "network":
        return _network(case)
    if case.work == "dare":
        return call(kf.solve_dare, *riccati_problems(case))
    if case.work == "radar_usual":
        return call(
            lambda m, y: _usual_fields(kf.filter(m, y, method=kf.Unscented())), *radar_problem(case)
        )
    if case.work in ("extended", "unscented"):
        method = kf.Extended() if case.work == "extended" else kf.Unscented()
        return call(lambda m, y: kf.filter(m, y, method=method).mean, *radar_problem(case))

    fields, y = linear_problem(case)
    mask = fields.pop("seen", None)
    model = model_of(case, fields)
    if case.work == "study":
        noise = _gaussian if case.peers else "gaussian"
        return lambda: kf.monte_carlo(0, model, runs=case.runs, steps=case.steps, noise=noise).mse
    if case.work == "imm":
        scales, transition = switching_problem(case)
        modes = [model.replace(Q=scale * fields["Q"]) for scale in scales]
        return lambda: kf.imm(modes, y, transition=transition).mean
    if case.work == "pooled_fit":
        y = jnp.asarray(y)
        return lambda: kf.fit(model, y).log_likelihood
    if case.work == "separate_fits":
        return lambda: kf.fit(model, y, per_run=True).log_likelihood
    if case.work == "kalman_bucy":
        A = (fields.pop("F") - np.eye(case.n)) * 10
        model, times = kf.ContinuousModel(A=A, **fields), 0.1 * np.arange(case.steps)
        return call(lambda m, y, t: kf.kalman_bucy(m, y, t).mean, model, y, times)
    return call(_LINEAR[case.work], model, y, mask)
