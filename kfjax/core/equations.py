"""The equations of the Kalman filter and its smoothers, once, for every driver.

They use only ``@``, ``+``, ``-`` and ``.T``, so a matrix may be stored in any way that has those:
a NumPy array, or a `linalg.Matrix` that holds thousands side by side. A vector is a column.

    y[t]   = H x[t] + v[t]                 cov(v) = R
    x[t+1] = F x[t] + drift + w[t]         cov(w) = W

The functions of P never see y, and those of x are affine in y.
"""

from typing import Any, Protocol, Self, TypeVar


class Algebra(Protocol):
    """What the equations ask of a matrix."""

    def __matmul__(self, other: Any, /) -> Self: ...
    def __add__(self, other: Any, /) -> Self: ...
    def __sub__(self, other: Any, /) -> Self: ...

    @property
    def T(self) -> Self: ...


M = TypeVar("M", bound=Algebra)


def innovate(x: M, y: M, H: M) -> M:
    """The innovation: what y holds that the prediction x did not foresee."""
    return y - H @ x


def observe(P: M, H: M, R: M) -> tuple[M, M]:
    """The innovation's covariance S, and its covariance with the state."""
    cross = H @ P
    return cross @ H.T + R, cross


def gain(S_inverse: Any, cross: M) -> M:
    """``K = P Hᵀ S⁻¹``, the regression of the state on the innovation."""
    return (S_inverse @ cross).T


def correct(x: M, K: M, innovation: M) -> M:
    """The mean after the update."""
    return x + K @ innovation


def joseph(P: M, F: M, L: M, H: M, R: M, W: M | None = None) -> tuple[M, M]:
    """The error of ``F x + L ν`` for any gain L: its transition, and its covariance.

    With F = I and L = K this is the update, and with L = F K the update and the prediction in one.
    """
    A, noise = closed_loop(F, L, H, R, W)
    return A, A @ P @ A.T + noise


def joseph_by_corrections(P: M, cross: M, K: M, H: M, R: M) -> M:
    """``(I − K H) P (I − K H)ᵀ + K R Kᵀ`` from ``cross = H P``, with no product of two squares.

    P has to be symmetric. Every product then has a column for each state, which fills vectors.
    """
    half = P - cross.T @ K.T
    return half - K @ (H @ half - R @ K.T)


def closed_loop(F: M, L: M, H: M, R: M, W: M | None = None) -> tuple[M, M]:
    """The transition of an observer's error, and the covariance of the noise that drives it."""
    noise = L @ R @ L.T
    return F - L @ H, noise if W is None else noise + W


def predict(x: M, F: M, drift: M | None = None) -> M:
    """The mean one step on."""
    return F @ x if drift is None else F @ x + drift


def predict_covariance(P: M, F: M, W: M | None = None) -> M:
    """The covariance one step on."""
    return F @ P @ F.T if W is None else F @ P @ F.T + W


def smooth_back(J: M, revision: M) -> M:
    """Rauch, Tung and Striebel: ``x[t|T] − x[t|t]``, from ``x[t+1|T] − x[t+1|t]``."""
    return J @ revision


def smooth_back_covariance(J: M, later: M, conditional: M) -> tuple[M, M]:
    """``P[t|T]`` and its cross covariance, from ``P[t+1|T]`` and that of x[t] given x[t+1]."""
    cross = J @ later
    return cross @ J.T + conditional, cross


def adjoint_back(r: M, F: M, H: M, K: M, weighted_innovation: M) -> tuple[M, M, M]:
    """Bryson and Frazier: r one step earlier, ``Fᵀ r``, and the sensor error ``R⁻¹ E[v | y]``."""
    pulled = F.T @ r
    error = weighted_innovation - K.T @ pulled
    return H.T @ error + pulled, pulled, error


def information_back(N: M, A: M, information: M) -> M:
    """The variance N of r one step earlier, given the step's own ``Hᵀ S⁻¹ H``."""
    return A.T @ N @ A + information


def smooth_by_adjoint(P: M, pulled: M) -> M:
    """``x[t|T] − x[t|t]``, from ``Fᵀ r``, with no inverse of a predicted covariance."""
    return P @ pulled


def smooth_covariance_by_adjoint(P: M, FP: M, N: M, next_cov: M) -> tuple[M, M]:
    """``P[t|T]`` and its cross covariance, from N."""
    taken = FP.T @ N
    return P - taken @ FP, FP.T - taken @ next_cov
