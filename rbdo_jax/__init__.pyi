# The public names. Each is imported when it is first used.

from . import plot as plot, structures as structures
from .approximation.design_points import (
    DesignPointsResult as DesignPointsResult,
    design_points as design_points,
)
from .approximation.form import form as form
from .approximation.form_result import FormResult as FormResult
from .approximation.inverse_form import InverseFormResult as InverseFormResult, inverse_form as inverse_form
from .approximation.partial_factors import (
    PartialFactorsResult as PartialFactorsResult,
    partial_factors as partial_factors,
)
from .approximation.sensitivities import (
    SensitivitiesResult as SensitivitiesResult,
    sensitivities as sensitivities,
)
from .approximation.sorm import SormResult as SormResult, sorm as sorm
from .approximation.system_form import SystemFormResult as SystemFormResult, system_form as system_form
from .checks import ModelError as ModelError
from .design.loss import DesignLoss as DesignLoss, design_loss as design_loss
from .design.maximize import MaximizeResult as MaximizeResult, maximize_reliability as maximize_reliability
from .design.methods.result import OptimizeResult as OptimizeResult
from .design.multiobjective.pareto import pareto as pareto
from .design.multiobjective.result import ParetoResult as ParetoResult, hypervolume as hypervolume
from .design.optimize import optimize as optimize
from .design.problem.problem import DesignProblem as DesignProblem
from .design.verify import VerifyResult as VerifyResult, verify as verify
from .execution.design_table import grid as grid
from .execution.external.external import External as External, external as external
from .execution.programs.command import command as command
from .execution.sweep import sweep as sweep
from .model.model import Model as Model
from .probability.marginals.basic import (
    Exponential as Exponential,
    LogNormal as LogNormal,
    Normal as Normal,
    Uniform as Uniform,
)
from .probability.marginals.discrete import Discrete as Discrete
from .probability.marginals.distribution import Distribution as Distribution
from .probability.marginals.extreme_value import (
    Frechet as Frechet,
    Gumbel as Gumbel,
    GumbelMin as GumbelMin,
    Weibull as Weibull,
)
from .probability.marginals.gamma_beta import Beta as Beta, Gamma as Gamma
from .probability.marginals.scipy_adapter import from_scipy as from_scipy
from .probability.marginals.truncated import Truncated as Truncated
from .report.save_load import load as load, save as save
from .results.errors import ConvergenceError as ConvergenceError, SolverError as SolverError
from .results.status import Status as Status
from .sampling.automatic.analyze import AnalyzeResult as AnalyzeResult, analyze as analyze
from .sampling.engine.result import SamplingResult as SamplingResult
from .sampling.grids.discretize import DiscretizeResult as DiscretizeResult, discretize as discretize
from .sampling.importance.cross_entropy import cross_entropy as cross_entropy
from .sampling.importance.importance_sampling import importance_sampling as importance_sampling
from .sampling.lines.directional_sampling import directional_sampling as directional_sampling
from .sampling.lines.line_sampling import line_sampling as line_sampling
from .sampling.monte_carlo.monte_carlo import monte_carlo as monte_carlo
from .sampling.monte_carlo.result import MonteCarloResult as MonteCarloResult
from .sampling.subset.subset_simulation import subset_simulation as subset_simulation
from .surrogates.active_learning import (
    ActiveLearningResult as ActiveLearningResult,
    active_learning as active_learning,
)
from .surrogates.experiment import ExperimentResult as ExperimentResult, experiment as experiment
from .surrogates.gaussian_process import GaussianProcess as GaussianProcess
from .surrogates.polynomial_chaos import PolynomialChaos as PolynomialChaos

__version__: str
