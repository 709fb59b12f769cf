"""Particle and ensemble filters, by kfjax and by cuthbert: each step's mean and standard deviation.

Their draws differ, so they are compared by the error and the spread, over all runs and steps.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import kfjax as kf
from benchmarks.ours import compiled

INFLATION = 1.06


def _problem(case):
    model = {
        "growth": kf.models.growth,
        "turn": functools.partial(kf.models.coordinated_turn, Q=(1, 1, 1e-4)),
        "lorenz": functools.partial(kf.models.lorenz96, case.n),
    }[case.work]()
    return model, *kf.simulate(0, model, case.steps, runs=case.runs), kf.simulate_keys(1, case.runs)


def _figures(x, mean, std, log_likelihood):
    """The likelihood is there to be computed; it varies too much to be compared."""
    return jnp.stack([jnp.abs(mean - x).mean(), std.mean()]) + 0 * log_likelihood.sum()


def ours(case):
    model, x, y, keys = _problem(case)
    verb = functools.partial(kf.particle_filter, particles=case.sample)
    if case.work == "lorenz":
        options = {"members": case.sample, "inflation": INFLATION, "update": "perturbed"}
        verb = functools.partial(kf.ensemble_filter, **options)

    def run(keys, x, y):
        found = verb(keys, model, y)
        return _figures(x, found.mean, found.std, found.log_likelihood)

    return compiled(run, keys, x, y) if case.jit else functools.partial(run, keys, x, y)


def _functions(model):
    """The draws of the first state and of the next. Step 0 comes before any move."""
    noise = np.asarray(model.G) * np.sqrt(np.diag(model.Q))

    def first(key):
        return model.m0 + np.sqrt(np.diag(model.P0)) * jax.random.normal(key, model.m0.shape)

    def move(key, x, t):
        moved = model.f(x, t - 1 if model.params is None else model.params)
        moved += noise @ jax.random.normal(key, noise.shape[1:]) if noise.any() else 0
        return jnp.where(t == 0, x, moved)

    return first, move


def _resample_in_jax(key, logits, positions, n):
    """Systematic too. On a CPU, cuthbert's own calls back into Python for each run at each step."""
    sums = jnp.cumsum(jax.nn.softmax(logits))
    ends = jnp.ceil(n * sums[:-1] - jax.random.uniform(key)).astype(int)
    picked = jnp.zeros(n, int).at[ends].add(1, mode="drop").cumsum()
    return picked, jnp.zeros(n), positions[picked]


def _particle_filter(case, model, own_resampling):
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic

    first, move = _functions(model)
    std = np.sqrt(np.diag(model.R))
    resample = systematic.resampling if own_resampling else _resample_in_jax
    built = particle_filter.build_filter(
        first,
        lambda key, x, row: move(key, x, row[0]),
        lambda _, x, row: jax.scipy.stats.norm.logpdf(row[1], model.h(x), std).sum(),
        case.sample,
        adaptive.ess_decorator(resample, 0.5),
    )

    def moments(state):
        weights = jax.nn.softmax(state.log_weights)
        mean = weights @ state.particles
        return mean, jnp.sqrt(weights @ (state.particles - mean) ** 2)

    return built, moments


def _ensemble_filter(case, model, in_subspace):
    from cuthbert.ensemble_kalman import ensemble_kalman_filter

    first, move = _functions(model)
    root = np.sqrt(np.diag(model.R)) if in_subspace else np.sqrt(model.R)
    built = ensemble_kalman_filter.build_filter(
        first,
        lambda row: lambda x, key: move(key, x, row[0]),
        lambda row: (lambda x: x, root, row[1]),
        case.sample,
        INFLATION - 1,
        ensemble_subspace=in_subspace,
    )
    # It inflates ahead of the next reading.
    return built, lambda state: (state.ensemble.mean(0), INFLATION * state.ensemble.std(0, ddof=1))


def cuthbert(case, variant=""):
    """In a scan of our own, which keeps the moments alone; `cuthbert.filter` keeps every sample."""
    model, x, y, keys = _problem(case)
    if case.work == "lorenz":
        built, moments = _ensemble_filter(case, model, variant == "subspace")
    else:
        built, moments = _particle_filter(case, model, variant != "jax")

    def step(state, row):
        state = built.filter_combine(state, built.filter_prepare(row[1:], key=row[0]))
        return state, moments(state)

    def one_run(key, y):
        keys, t = jax.random.split(key, case.steps + 1), jnp.arange(case.steps)
        start = built.init_prepare(key=keys[0])._replace(model_inputs=(t[0], y[0]))
        last, found = jax.lax.scan(step, start, (keys[1:], t, y))
        return *found, last.log_normalizing_constant

    return compiled(lambda keys, x, y: _figures(x, *jax.vmap(one_run)(keys, y)), keys, x, y)
