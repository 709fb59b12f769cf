"""The work, done by dynamax under jit(vmap(...)), with a shared model passed unbatched."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from dynamax import linear_gaussian_ssm as linear
from dynamax import nonlinear_gaussian_ssm as nonlinear
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

from benchmarks.cases import linear_problem, radar_problem
from benchmarks.ours import compiled

FIT_SHORTFALL = 1.0  # a peer's fit has arrived when it is this many nats from ours


def _params(fields):
    return make_lgssm_params(*(fields[name] for name in ("m0", "P0", "F", "Q", "H", "R")))


def _over_runs(case, function):
    def one(fields, y):
        if case.gaps:  # dynamax has no gaps; a huge variance is how its users make them
            fields = {**fields, "R": fields["R"] * jnp.where(fields["seen"], 1, 1e12)[..., None]}
        return function(_params(fields), y)

    def batched(fields, y):
        if case.runs == 1:
            return one(fields, y[0])[None]
        own = ["seen", *(name for name in "QR" if fields[name].ndim == 3)]
        return jax.vmap(one, ({name: 0 if name in own else None for name in fields}, 0))(fields, y)

    return batched


def radar(work):
    """The "extended" or the "unscented" filter, as a function of the model and of y."""

    def run(model, y):
        params = nonlinear.ParamsNLGSSM(
            model.m0,
            model.P0,
            lambda x: model.f(x, model.params),
            model.G @ model.Q @ model.G.T,
            model.h,
            model.R,
        )
        if work == "extended":
            return nonlinear.extended_kalman_filter(params, y).filtered_means
        points = nonlinear.UKFHyperParams(alpha=1.0, beta=2.0, kappa=0.0)
        return nonlinear.unscented_kalman_filter(params, y, points).filtered_means

    return jax.vmap(run, (None, 0))


def function(case):
    """The work, as a function of the fields and of y; for a study, of the fields and a key."""
    if case.work == "study":

        def squared_error(fields, key):
            x, y = linear.lgssm_joint_sample(_params(fields), key, case.steps)
            return (linear.lgssm_filter(_params(fields), y).filtered_means - x) ** 2

        def study(fields, key):
            axes = {name: 0 if case.per_run and name in "QR" else None for name in fields}
            keys = jax.random.split(key, case.runs)
            return jax.vmap(squared_error, (axes, 0))(fields, keys).mean(0)

        return study
    if case.work == "gradient":
        likelihood = _over_runs(case, lambda p, y: linear.lgssm_filter(p, y).marginal_loglik)

        def gradient(fields, y):
            found = jax.grad(lambda Q, R: likelihood({**fields, "Q": Q, "R": R}, y).sum(), (0, 1))
            return [(a + a.mT) / 2 for a in found(fields["Q"], fields["R"])]

        return gradient
    if case.work == "smooth_usual":

        def moments(*problem):
            found = linear.lgssm_smoother(*problem)
            return found.smoothed_means, jnp.sqrt(found.smoothed_covariances.diagonal(0, 1, 2))

        return _over_runs(case, moments)
    if case.work == "smooth":
        return _over_runs(case, lambda *a: linear.lgssm_smoother(*a).smoothed_means)
    return _over_runs(case, lambda *a: linear.lgssm_filter(*a).filtered_means)


def prepare(case):
    if case.work in ("extended", "unscented"):
        return compiled(radar(case.work), *radar_problem(case))
    fields, y = linear_problem(case)
    if case.varying:  # dynamax's row t acts on the way into step t
        fields["F"] = np.roll(fields["F"], 1, 0)
    return compiled(function(case), fields, jax.random.key(0) if case.work == "study" else y)


def _em_step(case, fields, y):
    """dynamax's E step, and the M step for Q and R alone: its own would refit F and H too."""
    found = jax.vmap(linear.lgssm_smoother, (None, 0))(_params(fields), y)
    F, H, x, P = fields["F"], fields["H"], found.smoothed_means, found.smoothed_covariances
    second = P.mean(0) + jnp.einsum("rti,rtj->tij", x, x) / case.runs
    cross = F @ found.smoothed_cross_covariances.mean((0, 1))
    Q = second[1:].mean(0) - cross - cross.T + F @ second[:-1].mean(0) @ F.T
    v = y - x @ H.T
    R = jnp.einsum("rti,rtj->ij", v, v) / (case.runs * case.steps) + H @ P.mean((0, 1)) @ H.T
    return found.marginal_loglik.sum(), {**fields, "Q": (Q + Q.T) / 2, "R": R}


def prepare_fit(case, kind, best):
    """Iterate until within FIT_SHORTFALL of the log-likelihood `best`.

    The steps are those of `fit_em` and `fit_sgd`, compiled once and stopped on arrival.
    """
    fields, y = jax.device_put(linear_problem(case))
    if kind == "em":
        start, step = fields, jax.jit(lambda fields, y: _em_step(case, fields, y))
    else:
        from dynamax.utils.bijectors import RealToPSDBijector

        optimizer, bijector = optax.adam(0.1), RealToPSDBijector()
        free = {name: bijector.inverse(fields[name]) for name in "QR"}
        start = (free, optimizer.init(free))

        def loss(free, y):
            params = _params(fields | {name: bijector.forward(a) for name, a in free.items()})
            return -jax.vmap(linear.lgssm_filter, (None, 0))(params, y).marginal_loglik.mean()

        @jax.jit
        def step(state, y):
            value, gradient = jax.value_and_grad(loss)(state[0], y)
            change, memory = optimizer.update(gradient, state[1])
            return -value * case.runs, (optax.apply_updates(state[0], change), memory)

    def fit():
        state, value = start, -np.inf
        while value < best - FIT_SHORTFALL:
            value, state = step(state, y)
        return value

    return fit
