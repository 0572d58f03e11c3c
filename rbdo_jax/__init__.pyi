# The public names. Each is imported when it is first used.

from . import plot as plot, structures as structures
from .approximation.design_points import (
    DesignPointsResult as DesignPointsResult,
    design_points as design_points,
)
from .approximation.form import FormResult as FormResult, form as form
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
from .core.errors import (
    ConvergenceError as ConvergenceError,
    ModelError as ModelError,
    SolverError as SolverError,
)
from .core.model import Model as Model
from .core.status import Status as Status
from .design.fronts.pareto import pareto as pareto
from .design.fronts.result import ParetoResult as ParetoResult, hypervolume as hypervolume
from .design.loss import DesignLoss as DesignLoss, design_loss as design_loss
from .design.maximize import MaximizeResult as MaximizeResult, maximize_reliability as maximize_reliability
from .design.optimize import optimize as optimize
from .design.problem import DesignProblem as DesignProblem
from .design.result import OptimizeResult as OptimizeResult
from .design.verify import VerifyResult as VerifyResult, verify as verify
from .execution.grid import grid as grid
from .execution.outside.command import command as command
from .execution.outside.external import External as External, external as external
from .execution.sweep import sweep as sweep
from .probability.basic import (
    Exponential as Exponential,
    LogNormal as LogNormal,
    Normal as Normal,
    Uniform as Uniform,
)
from .probability.discrete import Discrete as Discrete
from .probability.distribution import Distribution as Distribution
from .probability.extreme import (
    Frechet as Frechet,
    Gumbel as Gumbel,
    GumbelMin as GumbelMin,
    Weibull as Weibull,
)
from .probability.gamma_beta import Beta as Beta, Gamma as Gamma
from .probability.scipy_adapter import from_scipy as from_scipy
from .probability.truncated import Truncated as Truncated
from .report.files import load as load, save as save
from .sampling.analyze import AnalyzeResult as AnalyzeResult, analyze as analyze
from .sampling.counted import MonteCarloResult as MonteCarloResult
from .sampling.cross_entropy import cross_entropy as cross_entropy
from .sampling.directional import directional_sampling as directional_sampling
from .sampling.discretize import DiscretizeResult as DiscretizeResult, discretize as discretize
from .sampling.importance import importance_sampling as importance_sampling
from .sampling.line_sampling import line_sampling as line_sampling
from .sampling.monte_carlo import monte_carlo as monte_carlo
from .sampling.result import SamplingResult as SamplingResult
from .sampling.subset import subset_simulation as subset_simulation
from .surrogates.active_learning import (
    ActiveLearningResult as ActiveLearningResult,
    active_learning as active_learning,
)
from .surrogates.chaos import PolynomialChaos as PolynomialChaos
from .surrogates.experiment import ExperimentResult as ExperimentResult, experiment as experiment
from .surrogates.gaussian_process import GaussianProcess as GaussianProcess

__version__: str
