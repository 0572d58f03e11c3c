"""Structural reliability and reliability-based design optimisation in JAX.

Importing the package turns on JAX's 64-bit mode, unless ``JAX_ENABLE_X64`` says otherwise.
"""

import os as _os

import jax as _jax

from rbdo_jax import structures
from rbdo_jax.approximation.design_points import DesignPointsResult, design_points
from rbdo_jax.approximation.form import FormResult, form
from rbdo_jax.approximation.inverse_form import InverseFormResult, inverse_form
from rbdo_jax.approximation.partial_factors import PartialFactorsResult, partial_factors
from rbdo_jax.approximation.sensitivities import SensitivitiesResult, sensitivities
from rbdo_jax.approximation.sorm import SormResult, sorm
from rbdo_jax.approximation.system_form import SystemFormResult, system_form
from rbdo_jax.core.errors import ConvergenceError, ModelError, SolverError
from rbdo_jax.core.model import Model
from rbdo_jax.core.status import Status
from rbdo_jax.design.fronts.pareto import pareto
from rbdo_jax.design.fronts.result import ParetoResult, hypervolume
from rbdo_jax.design.loss import DesignLoss, design_loss
from rbdo_jax.design.maximize import MaximizeResult, maximize_reliability
from rbdo_jax.design.optimize import optimize
from rbdo_jax.design.problem import DesignProblem
from rbdo_jax.design.result import OptimizeResult
from rbdo_jax.design.verify import VerifyResult, verify
from rbdo_jax.execution.grid import grid
from rbdo_jax.execution.outside.external import External, external
from rbdo_jax.execution.sweep import sweep
from rbdo_jax.probability.basic import Exponential, LogNormal, Normal, Uniform
from rbdo_jax.probability.discrete import Discrete
from rbdo_jax.probability.distribution import Distribution
from rbdo_jax.probability.extreme import Frechet, Gumbel, GumbelMin, Weibull
from rbdo_jax.probability.gamma_beta import Beta, Gamma
from rbdo_jax.probability.scipy_adapter import from_scipy
from rbdo_jax.probability.truncated import Truncated
from rbdo_jax.sampling.analyze import AnalyzeResult, analyze
from rbdo_jax.sampling.cross_entropy import cross_entropy
from rbdo_jax.sampling.directional import directional_sampling
from rbdo_jax.sampling.discretize import DiscretizeResult, discretize
from rbdo_jax.sampling.importance import importance_sampling
from rbdo_jax.sampling.line_sampling import line_sampling
from rbdo_jax.sampling.monte_carlo import MonteCarloResult, monte_carlo
from rbdo_jax.sampling.result import SamplingResult
from rbdo_jax.sampling.subset import subset_simulation
from rbdo_jax.surrogates.active_learning import ActiveLearningResult, active_learning
from rbdo_jax.surrogates.chaos import PolynomialChaos
from rbdo_jax.surrogates.experiment import ExperimentResult, experiment
from rbdo_jax.surrogates.gaussian_process import GaussianProcess

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

__all__ = [
    "ActiveLearningResult",
    "AnalyzeResult",
    "Beta",
    "ConvergenceError",
    "DesignLoss",
    "DesignPointsResult",
    "DesignProblem",
    "Discrete",
    "DiscretizeResult",
    "Distribution",
    "ExperimentResult",
    "Exponential",
    "External",
    "FormResult",
    "Frechet",
    "Gamma",
    "GaussianProcess",
    "Gumbel",
    "GumbelMin",
    "InverseFormResult",
    "LogNormal",
    "MaximizeResult",
    "Model",
    "ModelError",
    "MonteCarloResult",
    "Normal",
    "OptimizeResult",
    "ParetoResult",
    "PartialFactorsResult",
    "PolynomialChaos",
    "SamplingResult",
    "SensitivitiesResult",
    "SolverError",
    "SormResult",
    "Status",
    "SystemFormResult",
    "Truncated",
    "Uniform",
    "VerifyResult",
    "Weibull",
    "active_learning",
    "analyze",
    "cross_entropy",
    "design_loss",
    "design_points",
    "directional_sampling",
    "discretize",
    "experiment",
    "external",
    "form",
    "from_scipy",
    "grid",
    "hypervolume",
    "importance_sampling",
    "inverse_form",
    "line_sampling",
    "maximize_reliability",
    "monte_carlo",
    "optimize",
    "pareto",
    "partial_factors",
    "sensitivities",
    "sorm",
    "structures",
    "subset_simulation",
    "sweep",
    "system_form",
    "verify",
]
