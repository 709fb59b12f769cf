"""Ready models, and ways to build larger ones from them."""

from kfjax.models.augment import (
    colored_measurement_noise,
    colored_process_noise,
    combine,
    decompose,
    original_states,
)
from kfjax.models.autoregressions import arma, dynamic_factor, sarima
from kfjax.models.catalogue import constant_acceleration, constant_velocity, motion
from kfjax.models.components import (
    cycle,
    local_level,
    local_trend,
    regression,
    seasonal,
    static,
    trigonometric_seasonal,
)
from kfjax.models.nonlinear_catalogue import coordinated_turn, pendulum
from kfjax.models.standard_problems import bearings_only, growth, lorenz96

__all__ = [
    "arma",
    "bearings_only",
    "colored_measurement_noise",
    "colored_process_noise",
    "combine",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "cycle",
    "decompose",
    "dynamic_factor",
    "growth",
    "local_level",
    "local_trend",
    "lorenz96",
    "motion",
    "original_states",
    "pendulum",
    "regression",
    "sarima",
    "seasonal",
    "static",
    "trigonometric_seasonal",
]
