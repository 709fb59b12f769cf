"""The module paths that pickles of earlier releases name, kept importable."""

import importlib
import sys
import types

# For each old module: where its names are now.
_MOVED = {
    "estimators.gains": {"kalman.results": "Gains"},
    "estimators.kalman_bucy": {
        "kalman.results": "ContinuousFiltered RiccatiFlow",
        "estimators.riccati_flow": "riccati_flow",
    },
    "estimators.likelihood": {"estimators.log_likelihood": "log_likelihood"},
    "estimators.linearization": {"kalman.nonlinear.linearization": "Cubature Extended Unscented"},
    "estimators.noise": {"simulation.noise": "StudentT"},
    "estimators.online": {"estimators.predict": "predict", "estimators.update": "update"},
    "estimators.options": {"inputs.options": "Options"},
    "estimators.results": {"kalman.results": "Estimate Explanation Filtered Forecast Smoothed"},
    "estimators.steady_state": {"kalman.results": "SteadyState"},
    "models.axes": {"inputs.axes": "PerRun PerStep"},
    "models.ready": {
        "models.autoregressions": "arma",
        "models.catalogue": "constant_acceleration constant_velocity motion",
        "models.components": "local_level local_trend seasonal static",
    },
    "models.ready_nonlinear": {
        "models.nonlinear_catalogue": "_displacement _radar _swing _turn coordinated_turn pendulum"
    },
    "models.series": {"inputs.series": "Series"},
    "models.text": {"reports.text": "Report"},
}


def keep_old_paths() -> None:
    """Make each old path import, with the names that it had."""
    for old, homes in _MOVED.items():
        module = sys.modules.setdefault(f"kfjax.{old}", types.ModuleType(f"kfjax.{old}"))
        package, _, leaf = module.__name__.rpartition(".")
        setattr(sys.modules[package], leaf, module)
        for home, names in homes.items():
            source = importlib.import_module(f"kfjax.{home}")
            vars(module).update({name: getattr(source, name) for name in names.split()})
