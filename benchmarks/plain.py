"""The same work as a competent user of JAX writes it: one run's `lax.scan`, under `jit(vmap)`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import minimize

from kfjax.check.cases import PARTICLES
from kfjax.data.axes import value_of

_STUDY_CHUNK = 2**16


def fields_of(model):
    """A linear model's arrays. Q and R may lead with runs."""
    return {name: value_of(getattr(model, name)) for name in ("m0", "P0", "F", "G", "H", "Q", "R")}


def _over_runs(function):
    def mapped(fields, y):
        axes = {name: 0 if np.ndim(a) == 3 else None for name, a in fields.items()}
        return jax.vmap(function, (axes, 0))(fields, y)

    return mapped


def state_noise(fields):
    G, Q = fields["G"], fields["Q"]
    return Q if G is None else G @ Q @ G.T


def _update(x, P, innovation, S, cross):
    root = jnp.linalg.cholesky(S)
    gain = cho_solve((root, True), cross.T).T
    whitened = solve_triangular(root, innovation, lower=True)
    term = -jnp.log(jnp.diag(root)).sum() - (whitened @ whitened + len(S) * jnp.log(2 * jnp.pi)) / 2
    P = P - gain @ cross.T
    return x + gain @ innovation, (P + P.T) / 2, term


def _filter(fields, y):
    F, H, W = fields["F"], fields["H"], state_noise(fields)

    def step(belief, reading):
        x, P = belief
        x, P, term = _update(x, P, reading - H @ x, H @ P @ H.T + fields["R"], P @ H.T)
        return (F @ x, F @ P @ F.T + W), (x, P, term)

    return lax.scan(step, (fields["m0"], fields["P0"]), y)[1]


def _smoother_gain(fields, P):
    F = fields["F"]
    return cho_solve((jnp.linalg.cholesky(F @ P @ F.T + state_noise(fields)), True), F @ P).T


def _smoothed_means(fields, y):
    means, covs, _ = _filter(fields, y)

    def step(later, filtered):
        x, P = filtered
        x = x + _smoother_gain(fields, P) @ (later - fields["F"] @ x)
        return x, x

    earlier = lax.scan(step, means[-1], (means[:-1], covs[:-1]), reverse=True)[1]
    return jnp.concatenate([earlier, means[-1:]])


def _lagged_means(lag, fields, y):
    """Each pass gives every step the news of one more reading."""
    means, covs, _ = _filter(fields, y)
    gains = lax.map(functools.partial(_smoother_gain, fields), covs[:-1])

    def one_more(_, lagged):
        news = lagged[1:] - means[:-1] @ fields["F"].T
        return means.at[:-1].add(jnp.einsum("tij,tj->ti", gains, news))

    return lax.fori_loop(0, lag, one_more, means)


def _extended_filter(model, f, y, u):
    """The means and the likelihood's terms, for dynamics f(x, u)."""

    def linearised(function, x):
        slope, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return value, slope

    def step(belief, row):
        (x, P), (reading, inputs) = belief, row
        expected, H = linearised(model.h, x)
        x, P, term = _update(x, P, reading - expected, H @ P @ H.T + model.R, P @ H.T)
        ahead, F = linearised(lambda x: f(x, inputs), x)
        return (ahead, F @ P @ F.T + model.Q), (x, term)

    return lax.scan(step, (model.m0, model.P0), (y, u))[1]


def _log_likelihood(fields, y):
    return _over_runs(lambda *run: _filter(*run)[2].sum())(fields, y).sum()


def _simulate(fields, steps, key):
    keys, roots = (
        jax.random.split(key, 3),
        [jnp.linalg.cholesky(fields[k]) for k in ("P0", "Q", "R")],
    )
    shapes = (), (steps,), (steps,)
    start, w, v = (
        jax.random.normal(key, (*shape, len(root))) @ root.T
        for key, root, shape in zip(keys, roots, shapes, strict=True)
    )
    w = w if fields["G"] is None else w @ fields["G"].T
    x = lax.scan(lambda x, w: (fields["F"] @ x + w, x), fields["m0"] + start, w)[1]
    return x, x @ fields["H"].T + v


@jax.jit
def filtered_means(model, y):
    return _over_runs(lambda *run: _filter(*run)[0])(fields_of(model), y)


@jax.jit
def smoothed_means(model, y):
    return _over_runs(_smoothed_means)(fields_of(model), y)


@functools.partial(jax.jit, static_argnames="lag")
def lagged_means(model, y, lag):
    return _over_runs(functools.partial(_lagged_means, lag))(fields_of(model), y)


def _symmetric(slopes):
    return [(slopes[name] + slopes[name].mT) / 2 for name in "QR"]


@jax.jit
def gradient(model, y):
    fields = fields_of(model)
    slopes = jax.grad(lambda noise: _log_likelihood(fields | noise, y))(
        {k: fields[k] for k in "QR"}
    )
    return _symmetric(slopes)


@jax.jit
def extended_means(model, y, u):
    """For a model with f(x, u)."""
    return jax.vmap(functools.partial(_extended_filter, model, model.f))(y, u)[0]


@jax.jit
def extended_gradient(model, y, u):
    def total(noise):
        changed = model.replace(**noise)
        return jax.vmap(functools.partial(_extended_filter, changed, model.f))(y, u)[1].sum()

    return _symmetric(jax.grad(total)({"Q": model.Q, "R": model.R}))


@jax.jit
def weights_gradient(model, y):
    """For a model with f(x, params)."""

    def total(params):
        run = functools.partial(_extended_filter, model, lambda x, _: model.f(x, params), u=None)
        return jax.vmap(run)(y)[1].sum()

    return jax.grad(total)(model.params)


@jax.jit
def study(model, size):
    def squared_error(key):
        x, y = _simulate(fields, size.steps, key)
        return (_filter(fields, y)[0] - x) ** 2

    fields, chunks = fields_of(model), -(-size.runs // _STUDY_CHUNK)
    keys = jax.random.split(jax.random.key(0), (chunks, size.runs // chunks))
    return lax.map(lambda keys: jax.vmap(squared_error)(keys).mean(0), keys).mean(0)


@jax.jit
@jax.value_and_grad
def _loss(logarithms, fields, y):
    Q, R = jnp.exp(logarithms).reshape(2, 1, 1)
    return -_log_likelihood(fields | {"Q": Q, "R": R}, y) / y.size


def fit(model, y, start=(4, 0.25)):
    """A scalar Q and R, from these multiples of the model's, by SciPy's L-BFGS."""

    def evaluate(logarithms):
        value, slope = jax.device_get(_loss(logarithms.astype(y.dtype), fields, y))
        return float(value), slope.astype(float)

    fields = fields_of(model)
    first = np.log(np.array([model.Q.item(), model.R.item()]) * start)
    return list(np.exp(minimize(evaluate, first, jac=True, method="L-BFGS-B").x).reshape(2, 1, 1))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _simulate_runs(fields, runs, steps):
    keys = jax.random.split(jax.random.key(1), runs)
    return jax.vmap(functools.partial(_simulate, fields, steps))(keys)


def readme(model, fitted, studied):
    """The README's example, without its reports. The sizes are those of the fit and the study."""
    y = _simulate_runs(fields_of(model), fitted.runs, fitted.steps)[1]
    return fit(model, y, (50, 10)), study(model, studied)


@jax.jit
def unscented_means(model, y):
    """With alpha = 1, beta = 2 and kappa = 0. The sensor's second reading is an angle."""
    n, W = len(model.m0), model.G @ model.Q @ model.G.T
    weights = jnp.full(2 * n + 1, 0.5 / n).at[0].set(0)

    def transformed(function, x, P, subtract=jnp.subtract):
        spread = n**0.5 * jnp.linalg.cholesky(P).T
        offsets = jnp.concatenate([jnp.zeros((1, n)), spread, -spread])
        images = jax.vmap(function)(x + offsets)
        changes = subtract(images, images[0])
        shift = weights @ changes
        weighted = (changes - shift) * weights.at[0].set(2)[:, None]
        return images[0] + shift, (changes - shift).T @ weighted, offsets.T @ weighted

    def around_the_circle(a, b):
        turns = jnp.round((a - b) / (2 * jnp.pi)) * jnp.array([0, 1])
        return a - b - 2 * jnp.pi * turns

    def step(belief, reading):
        predicted, S, cross = transformed(model.h, *belief, around_the_circle)
        x, P, _ = _update(*belief, around_the_circle(reading, predicted), S + model.R, cross)
        ahead, spread, _ = transformed(lambda x: model.f(x, model.params), x, P)
        return (ahead, spread + W), x

    return jax.vmap(lambda y: lax.scan(step, (model.m0, model.P0), y)[1])(y)


@jax.jit
def particle_means(model, y):
    """A bootstrap filter of a scalar random walk, which resamples systematically below half."""

    def step(cloud, row):
        (x, log_weights), (reading, key) = cloud, row
        log_weights = jax.nn.log_softmax(log_weights - (reading - x) ** 2 / (2 * model.R[0, 0]))
        weights, keys = jnp.exp(log_weights), jax.random.split(key)
        places = (jax.random.uniform(keys[0]) + jnp.arange(PARTICLES)) / PARTICLES
        chosen = x[jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), places), PARTICLES - 1)]
        thin = 1 / (weights @ weights) < PARTICLES / 2
        noise = jnp.sqrt(model.Q[0, 0]) * jax.random.normal(keys[1], x.shape)
        following = jnp.where(thin, chosen, x) + noise, jnp.where(thin, 0, log_weights)
        return following, (weights @ x)[None]

    def one_run(key, y):
        keys = jax.random.split(key, len(y) + 1)
        x = model.m0 + jnp.sqrt(model.P0[0]) * jax.random.normal(keys[0], (PARTICLES,))
        return lax.scan(step, (x, jnp.zeros(PARTICLES)), (y, keys[1:]))[1]

    return jax.vmap(one_run)(jax.random.split(jax.random.key(0), len(y)), y)
