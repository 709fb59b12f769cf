"""Algebraic Riccati equations, by doubling about a guess that each pass improves.

Doubling follows the Riccati recursion from the guess for 2^k steps. From a positive definite
guess that leads to the stabilising root, where doubling from zero may not; and the next pass,
about the result, is at least a Newton step. Everything here is in the filter's form:

    discrete     P = F P Fᵀ − (F P Hᵀ + X) (H P Hᵀ + R)⁻¹ (F P Hᵀ + X)ᵀ + W
    continuous   0 = F P + P Fᵀ − (P Hᵀ + X) R⁻¹ (P Hᵀ + X)ᵀ + W
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.derivatives import with_derivative
from kfjax.core import equations
from kfjax.core.linalg import (
    Matrix,
    all_finite,
    diagonal,
    identity_for,
    matmul,
    matrices,
    sandwich,
    symmetrize,
    transpose,
)
from kfjax.core.linalg.doubling import double_until_decayed
from kfjax.core.linalg.elimination import GeneralInverse
from kfjax.core.linalg.factors import identity_like
from kfjax.methods.riccati.lyapunov import solve_stable_lyapunov
from kfjax.methods.riccati.maps import RiccatiMap, cayley, compose

_PASSES = 16
# Powers of eps, by which the first guess and then each retry holds the sensors' share. Too vague a
# guess cancels; too small a one cannot hold an unstable mode.
_GUESSES = (0.25, 1.0, 2.0, -0.25)


class Equation(NamedTuple):
    """The coefficients of a Riccati equation, in lanes."""

    F: Array
    H: Array
    W: Array
    R: Array
    X: Array


class AboutGuess(NamedTuple):
    """A Riccati equation about a guess P: its gain, closed loop, residual and information."""

    gain: Array
    closed_loop: Array
    residual: Array
    information: Array
    terms: Array  # the size of what was summed into each diagonal entry of the residual


def about_guess(equation: Equation, solution: Array, continuous: bool) -> AboutGuess:
    """The equation about `solution`. In Joseph's form, an error in the gain is of second order."""
    P, F, H, W, R, X = matrices(solution, *equation)
    S, cross = equations.observe(P, H, R)
    S, cross = (R, cross + X.T) if continuous else (S, cross @ F.T + X.T)
    S_inverse = GeneralInverse(S.stored())
    L = equations.gain(S_inverse, cross)
    coupled = (L @ X.T).T
    # In discrete time the closed loop is I + E, and a slow filter's E would round away beside I.
    eye = Matrix(identity_for(solution) * (not continuous))
    E, noise = equations.closed_loop(F - eye, L, H, R, W - coupled - coupled.T)
    residual, A = E @ (P + P) + noise, E + eye
    residual = residual if continuous else equations.predict_covariance(P, E, residual)
    information = symmetrize((H.T @ (S_inverse @ H)).stored())

    P, F, H, W, R, gain, loop = (jnp.abs(part.array) for part in (P, F, H, W, R, L, A))
    terms = matmul(matmul(gain, H, F), P)
    terms = terms if continuous else matmul(terms, transpose(loop), P)
    terms = diagonal(terms + sandwich(gain, R, W))
    return AboutGuess(L.array, A.stored(), symmetrize(residual.stored()), information, terms)


def _scales(equation: Equation, continuous: bool) -> tuple[Array, Array]:
    """Two guesses at the answer's diagonal, in its units: from the noise, and from the sensors."""
    F, H, W, R, _ = equation
    R_size = jnp.abs(diagonal(R))
    precision = matmul(transpose(H * H), jnp.where(R_size > 0, 1 / R_size, 0))
    noise = jnp.abs(diagonal(W))
    rate: Array | float = 1.0
    if continuous:  # a rate that does not depend on the states' units
        cycles = jnp.abs(F * transpose(F)).max((-3, -2), keepdims=True)
        rate = jnp.sqrt(cycles + (noise * precision).max(-3, keepdims=True))
        rate = jnp.where(rate > 0, rate, 1)
    links = (F / rate) ** 2

    def pass_on(_: int, sizes: tuple[Array, Array]) -> tuple[Array, Array]:
        noise, precision = sizes
        return (
            jnp.where(noise > 0, noise, matmul(links, noise)),
            jnp.where(precision > 0, precision, matmul(transpose(links), precision)),
        )

    noise, precision = loops.fori_loop(1, F.shape[-2], pass_on, (noise / rate, precision / rate))
    # An unstable mode has a variance of at least what its sensors allow, however quiet it is.
    floor = jnp.where(precision > 0, 1 / precision, jnp.where(noise > 0, 0, 1))
    return noise, floor


class _Refinement(NamedTuple):
    """The state between two passes of doubling."""

    passes: Array | int
    P: Array
    attempt: Array  # which of `_GUESSES` it came from
    done: Array
    accepted: Array


def _by_doubling(equation: Equation, continuous: bool) -> Array:
    eps, eye = jnp.finfo(equation.F.dtype).eps, identity_like(equation.F)
    noise, floor = _scales(equation, continuous)

    def guess(attempt: Array) -> Array:
        power = jnp.select([attempt == i for i in range(len(_GUESSES))], _GUESSES, jnp.nan)
        return eye * (noise + floor * eps ** power.astype(eye.dtype))

    def improve(state: _Refinement) -> _Refinement:
        count, P, attempt, done, _ = state
        about = about_guess(equation, P, continuous)
        stretch = RiccatiMap(about.closed_loop, about.residual, about.information)
        stretch = cayley(stretch) if continuous else stretch
        limit, stable = double_until_decayed(compose, stretch, ~done)
        variances = jnp.abs(diagonal(P + limit.C)) + eps**2 * diagonal(guess(attempt))
        change = (jnp.abs(diagonal(limit.C)) / variances).max(-3, keepdims=True)
        std = jnp.sqrt(about.terms + eps**2 * about.terms.max(-3, keepdims=True))
        small = jnp.abs(about.residual) <= eps**0.5 * std * transpose(std)
        # Rounding may keep an ill-conditioned solution from ever settling.
        solved = stable & small.all((-3, -2), keepdims=True) & (change < 0.01)
        attempt += ~done & ~stable
        P = jnp.where(done, P, jnp.where(stable, P + limit.C, guess(attempt)))
        done |= stable & (change <= eps**0.5) | ~all_finite(P)
        return _Refinement(count + 1, P, attempt, done, done | solved)

    def unfinished(state: _Refinement) -> Array:
        return (state.passes < _PASSES) & ~state.done.all()

    no = jnp.zeros_like(all_finite(eye))
    first = no.astype(jnp.int32)
    last = loops.while_loop(unfinished, improve, _Refinement(0, guess(first), first, no, no))
    return jnp.where(last.accepted & all_finite(last.P), last.P, jnp.nan)


def _implicit_change(continuous: bool, equation: Equation, P: Array, change: Equation) -> Array:
    """The solution's tangent, from the closed loop's Lyapunov equation in the residual's change."""
    about, moved = jax.jvp(
        lambda varied: about_guess(varied, P, continuous), (equation,), (change,)
    )
    return solve_stable_lyapunov(about.closed_loop, moved.residual, continuous)


def solve_riccati(equation: Equation, continuous: bool) -> Array:
    """The stabilising solution in each lane, or NaN. All coefficients have all the lanes."""
    P = _by_doubling(lax.stop_gradient(equation), continuous)
    return with_derivative(functools.partial(_implicit_change, continuous), equation, P)
