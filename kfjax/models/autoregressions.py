"""Ready autoregressive models. Their numbers may be traced, for `fit_parameters`."""

import jax.numpy as jnp
import numpy as np

from kfjax.inputs.arrays import ArrayLike, is_traced, read_array
from kfjax.inputs.types import FieldLike
from kfjax.models.linear import Model
from kfjax.models.stationary import companion, stationary_covariance


def arma(
    ar: ArrayLike = (), ma: ArrayLike = (), *, Q: FieldLike = 1.0, R: FieldLike = 0.0
) -> Model:
    """An ARMA(p, q) process in its stationary law, with max(p, q + 1) states; state 0 is z.

    ```text
    z[t] = ar[0] z[t−1] + ... + e[t] + ma[0] e[t−1] + ...      var(e) = Q,   y = z + v
    ```

    Args:
        ar: The autoregressive coefficients, ``(p,)``.
        ma: The moving-average coefficients, ``(q,)``.
        Q: The process noise's covariance.
        R: The sensor noise's covariance.

    Returns:
        A model whose first state is z.

    References:
        Durbin and Koopman, Time Series Analysis by State Space Methods, 2nd edition (2012), section
        3.4.

    Example:
        >>> round(float(kf.models.arma([0.5], Q=0.75).P0[0, 0]), 6)
        1.0
    """
    xp = jnp if is_traced(ar, ma) else np
    ar, ma = (xp.atleast_1d(read_array(*item)) for item in (("ar", ar), ("ma", ma)))
    if ar.ndim > 1 or ma.ndim > 1:
        raise ValueError(f"ar and ma have shapes {ar.shape} and {ma.shape}; expected vectors.")
    size = max(len(ar), len(ma) + 1)
    F = companion(xp.pad(ar, (0, size - len(ar))), 1).T
    G = xp.pad(xp.concatenate([xp.ones(1, ma.dtype), ma]), (0, size - len(ma) - 1))
    model = Model(F=F, G=G, H=np.eye(size, dtype=int)[0], Q=Q, R=R, P0=0)
    return model.replace(P0=stationary_covariance("ar", F, model.G, model.Q))
