"""Modules of Equinox and Flax as parameters, on data whose R follows a feature."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import kfjax as kf
from tests.oracle import assert_identical, close, unit_model

QUALITY = np.random.default_rng(0).normal(size=(60, 1))
Y = np.exp(0.2 - 0.7 * QUALITY) * np.random.default_rng(1).normal(size=(60, 1))


def library(name):
    """Each has releases that do not import beside some versions of JAX or of jaxtyping."""
    try:
        return importlib.import_module(name)
    except (ImportError, TypeError) as error:
        pytest.skip(f"{name} does not import here: {error}")


def of_equinox(inputs=1):
    eqx = library("equinox")

    class Network(eqx.Module):
        layer: eqx.nn.Linear
        dropout: eqx.nn.Dropout
        activation: object
        gain: float = 2.0

        def __call__(self, quality):
            return self.activation(self.gain * self.dropout(jax.vmap(self.layer)(quality)))

    layer = eqx.nn.Linear(inputs, 1, key=jax.random.key(0))
    return Network(layer, eqx.nn.Dropout(0.5, inference=True), jnp.exp)


def of_flax(inputs=1):
    nnx = library("flax.nnx")

    class Network(nnx.Module):
        def __init__(self):
            self.layer = nnx.Linear(inputs, 1, rngs=nnx.Rngs(0))
            self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=nnx.Rngs(1))
            self.gain = nnx.BatchStat(jnp.array(2.0))

        def __call__(self, quality):
            return jnp.exp(self.gain[...] * self.dropout(self.layer(quality)))

    return Network()


def noise_of(network):
    return unit_model(F=0, Q=0, P0=0, R=kf.PerStep(network(QUALITY)[..., None]))


@pytest.mark.versions
@pytest.mark.filterwarnings("ignore:::statsmodels")
@pytest.mark.parametrize("make", [of_equinox, of_flax])
def test_a_module_goes_in_and_comes_out_as_it_is(make, tmp_path):
    # The squares of such readings follow a gamma regression.
    family = sm.families.Gamma(sm.families.links.Log())
    theirs = sm.GLM(Y[:, 0] ** 2, sm.add_constant(QUALITY), family).fit(tol=1e-14)
    network = make()
    before = network(QUALITY)
    fit = kf.fit_parameters(noise_of, network, Y)
    assert fit.converged and type(fit.params) is type(network)
    assert fit.parameter_count == fit.identified == 2 and np.asarray(fit.params.gain) == 2
    close(fit.params(QUALITY)[:, 0], theirs.fittedvalues, 1e-5)
    close(fit.model.R.value[:, 0], fit.params(QUALITY))
    assert_identical(network(QUALITY), before)
    assert fit.stderr["layer.bias"] > 0 and "layer.bias" in fit.summary()

    kf.save(path := tmp_path / "fit.npz", fit)
    assert_identical(kf.load(path, params=network).params(QUALITY), fit.params(QUALITY))
    assert kf.load(path).summary() == fit.summary()
    with pytest.raises(ValueError, match=r"params has the shape .* for layer\.\w+, and the file"):
        kf.load(path, params=make(3))


@pytest.mark.full
@pytest.mark.parametrize("make", [of_equinox, of_flax])
def test_a_module_beside_markers_with_a_penalty_under_jit(make):
    def build(p):
        return noise_of(lambda quality: p["scale"] * p["network"](quality))

    def total(y):
        start = {"network": make(), "scale": kf.Positive(1.0)}
        penalty = lambda p: (p["network"].layer.bias[...] ** 2).sum()  # noqa: E731
        return kf.fit_parameters(build, start, y, penalty=penalty).log_likelihood

    close(jax.jit(total)(Y), kf.fit_parameters(noise_of, make(), Y).log_likelihood)


@pytest.mark.full
@pytest.mark.parametrize("make", [of_equinox, of_flax])
def test_tune_takes_a_module(make, tmp_path):
    def build(network):
        return noise_of(network).replace(Q=1.0, P0=1.0)

    x = np.random.default_rng(2).normal(size=Y.shape)
    tuned = kf.tune(build, x + Y, x, params=make(), validation=0.2)
    errors = (x + Y) / (1 + tuned.params(QUALITY)) - x
    assert tuned.converged and "layer.bias" in tuned.summary()
    close(
        [tuned.loss, tuned.validation.after], [(part**2).mean() for part in np.split(errors, [48])]
    )
    kf.save(path := tmp_path / "tuned.npz", tuned)
    assert_identical(kf.load(path, params=make()).params(QUALITY), tuned.params(QUALITY))


@pytest.mark.full
def test_a_module_of_plain_numbers_is_a_pytree_like_any_other():
    class Plain(library("equinox").Module):
        level: float
        R: kf.Positive

    start = Plain(0.0, kf.Positive(1.0))
    fit = kf.fit_parameters(lambda p: unit_model(F=0, Q=0, P0=0, R=p.R, d=p.level), start, Y)
    close([fit.params.level, fit.params.R], [Y.mean(), Y.var()], 1e-5)
    close(fit.stderr.level, Y.std() / 60**0.5, 1e-5)
