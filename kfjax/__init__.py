"""Kalman filters and smoothers in JAX: batched, differentiable and fast."""

import sys

from kfjax import datasets, models, plot
from kfjax.backends.choice import kernels
from kfjax.estimators.adapt import adapt
from kfjax.estimators.batch_mmse import batch_mmse
from kfjax.estimators.ensemble_filter import ensemble_filter
from kfjax.estimators.explain import explain
from kfjax.estimators.filter import filter
from kfjax.estimators.fixed_lag import fixed_lag
from kfjax.estimators.fixed_lead import fixed_lead
from kfjax.estimators.fixed_point import fixed_point
from kfjax.estimators.forecast import forecast
from kfjax.estimators.gains import gains
from kfjax.estimators.imm import imm
from kfjax.estimators.innovate import innovate
from kfjax.estimators.kalman_bucy import kalman_bucy
from kfjax.estimators.log_likelihood import log_likelihood
from kfjax.estimators.particle_filter import particle_filter
from kfjax.estimators.predict import predict
from kfjax.estimators.riccati_flow import riccati_flow
from kfjax.estimators.sample_posterior import sample_posterior
from kfjax.estimators.slide import Window, slide
from kfjax.estimators.smooth import smooth
from kfjax.estimators.steady_state import steady_state
from kfjax.estimators.update import update
from kfjax.inputs.axes import PerRun, PerStep
from kfjax.inputs.panels.panel import Panel
from kfjax.inputs.panels.ragged import Ragged
from kfjax.inputs.panels.reading import from_frame
from kfjax.inputs.pickling import _rebuild as _rebuild
from kfjax.kalman.adaptive.results import Adapted, AdaptiveState
from kfjax.kalman.nonlinear.linearization import Cubature, Extended, Unscented
from kfjax.kalman.results import (
    ContinuousFiltered,
    Estimate,
    Explanation,
    Filtered,
    Forecast,
    Gains,
    Innovation,
    Mixture,
    ModeEstimate,
    RiccatiFlow,
    Smoothed,
    SteadyState,
)
from kfjax.learning.em import fit_em
from kfjax.learning.fit import fit, fit_parameters
from kfjax.learning.parameters import (
    Between,
    Covariance,
    Invertible,
    Positive,
    Probabilities,
    Stationary,
)
from kfjax.learning.result import Fit
from kfjax.learning.tune import tune
from kfjax.learning.tuned import Losses, Tuned
from kfjax.models.continuous import ContinuousModel
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.switching import Switching
from kfjax.models.timed import TimedModel
from kfjax.old_pickles import restore_old_paths
from kfjax.planning import plan
from kfjax.riccati.discretize import discretize
from kfjax.riccati.solvers import (
    solve_care,
    solve_continuous_lyapunov,
    solve_dare,
    solve_discrete_lyapunov,
)
from kfjax.runtime.threads import threads
from kfjax.sampling.localization import Localization
from kfjax.sampling.results import EnsembleEstimate, ParticleEstimate, Particles
from kfjax.simulation.noise import StudentT
from kfjax.storage import load, save
from kfjax.studies.backtest import backtest
from kfjax.studies.backtest_result import Backtest, Scores
from kfjax.studies.cramer_rao import Bound, cramer_rao
from kfjax.studies.diagnose import Diagnostics, InnovationTests, diagnose
from kfjax.studies.error_analysis import ErrorAnalysis, error_analysis
from kfjax.studies.errors import Errors
from kfjax.studies.intervals import Interval
from kfjax.studies.monte_carlo import monte_carlo
from kfjax.studies.results import Comparison, Difference, Study
from kfjax.studies.simulate import simulate, simulate_keys, simulate_modes
from kfjax.studies.sweep import sweep
from kfjax.studies.sweep_result import Sweep

restore_old_paths(sys.modules[__name__], models)

__version__ = "0.1.0"

__all__ = [
    "Adapted",
    "AdaptiveState",
    "Backtest",
    "Between",
    "Bound",
    "Comparison",
    "ContinuousFiltered",
    "ContinuousModel",
    "Covariance",
    "Cubature",
    "Diagnostics",
    "Difference",
    "EnsembleEstimate",
    "ErrorAnalysis",
    "Errors",
    "Estimate",
    "Explanation",
    "Extended",
    "Filtered",
    "Fit",
    "Forecast",
    "Gains",
    "Gaussian",
    "Innovation",
    "InnovationTests",
    "Interval",
    "Invertible",
    "Localization",
    "Losses",
    "Mixture",
    "ModeEstimate",
    "Model",
    "NonlinearModel",
    "Panel",
    "ParticleEstimate",
    "Particles",
    "PerRun",
    "PerStep",
    "Positive",
    "Probabilities",
    "Ragged",
    "RiccatiFlow",
    "Scores",
    "Smoothed",
    "Stationary",
    "SteadyState",
    "StudentT",
    "Study",
    "Sweep",
    "Switching",
    "TimedModel",
    "Tuned",
    "Unscented",
    "Window",
    "adapt",
    "backtest",
    "batch_mmse",
    "cramer_rao",
    "datasets",
    "diagnose",
    "discretize",
    "ensemble_filter",
    "error_analysis",
    "explain",
    "filter",
    "fit",
    "fit_em",
    "fit_parameters",
    "fixed_lag",
    "fixed_lead",
    "fixed_point",
    "forecast",
    "from_frame",
    "gains",
    "imm",
    "innovate",
    "kalman_bucy",
    "kernels",
    "load",
    "log_likelihood",
    "models",
    "monte_carlo",
    "particle_filter",
    "plan",
    "plot",
    "predict",
    "riccati_flow",
    "sample_posterior",
    "save",
    "simulate",
    "simulate_keys",
    "simulate_modes",
    "slide",
    "smooth",
    "solve_care",
    "solve_continuous_lyapunov",
    "solve_dare",
    "solve_discrete_lyapunov",
    "steady_state",
    "sweep",
    "threads",
    "tune",
    "update",
]
