from . import imr as imr, plots as plots, problems as problems
from ._utils.progress import show_progress as show_progress
from .calibration import infer as infer
from .campaign.campaign import Campaign as Campaign
from .distributions.detection_limits import CensoredNoise as CensoredNoise
from .distributions.mixture_noise import GaussianMixtureNoise as GaussianMixtureNoise
from .distributions.noise import (
    GaussianNoise as GaussianNoise,
    LogNormalNoise as LogNormalNoise,
)
from .distributions.truncated import TruncatedNormal as TruncatedNormal
from .eig.compare import Comparison as Comparison, compare_estimators as compare_estimators
from .eig.estimate import estimate_eig as estimate_eig
from .eig.guides import (
    Critic as Critic,
    FlowPosterior as FlowPosterior,
    GaussianPosterior as GaussianPosterior,
    LikelihoodGuide as LikelihoodGuide,
    MarginalGuide as MarginalGuide,
)
from .eig.result import EIGEstimate as EIGEstimate
from .eig.reuse import reuse_nmc_eig as reuse_nmc_eig
from .errors import (
    BOEDWarning as BOEDWarning,
    DataWarning as DataWarning,
    EstimateWarning as EstimateWarning,
    FormatError as FormatError,
    GradientWarning as GradientWarning,
    NotApplicableError as NotApplicableError,
    SimulationError as SimulationError,
    SimulationWarning as SimulationWarning,
    StoreWarning as StoreWarning,
    SurrogateWarning as SurrogateWarning,
    UnexplainedDataError as UnexplainedDataError,
)
from .experiment.certify import certify_eig as certify_eig
from .experiment.experiment import Experiment as Experiment
from .experiment.files import load_surrogate as load_surrogate, save_surrogate as save_surrogate
from .experiment.offline import (
    read_results as read_results,
    surrogate_from_arrays as surrogate_from_arrays,
    write_plan as write_plan,
)
from .forecasting.forecast import forecast as forecast
from .forecasting.table import Forecast as Forecast
from .inference.posterior import Posterior as Posterior
from .outputs.readout import Readout as Readout
from .programs.command import Command as Command
from .programs.umbridge import UMBridge as UMBridge
from .rbf.local import LocalRBF as LocalRBF
from .search.ascend import ascend_design as ascend_design
from .search.optimize import optimize_design as optimize_design
from .search.result import DesignResult as DesignResult
from .space.constraints import LinearConstraint as LinearConstraint, NonlinearConstraint as NonlinearConstraint
from .space.variables import Choice as Choice, Integer as Integer
from .surrogate.alignment import (
    Alignment as Alignment,
    AmplitudePhase as AmplitudePhase,
    ClockAlignment as ClockAlignment,
)
from .surrogate.options import SurrogateOptions as SurrogateOptions
from .surrogate.report import SurrogateReport as SurrogateReport
from .surrogate.wrappers import RBFLikelihood as RBFLikelihood, RBFSurrogate as RBFSurrogate

__version__: str
