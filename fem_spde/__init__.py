"""Covariance-based Monte Carlo and multilevel Monte Carlo for linear stochastic PDEs."""

from . import compat as _compat  # noqa: F401  (first, so that a missing dolfinx is explained)
from .api.contributions import contributions
from .api.estimate import mc, mlmc
from .api.fields import GaussianField
from .api.history import GaussianHistory
from .api.pair import GaussianPair
from .api.parameters.fit import Fit, fit
from .api.parameters.sensitivities import sensitivities
from .api.parameters.uncertain import Uncertain
from .api.problem import SPDE
from .api.run import Result
from .api.solve import Trajectories, sample_paths, solve, solve_history, solve_pair
from .errors import AccuracyWarning, Error, InputError, LimitError, SolverError, StorageError
from .estimation.sample_sizes import paper_mc_samples, paper_mlmc_samples, paper_steps
from .functionals.average import Average
from .functionals.custom import Form, Functional
from .functionals.exceedance import ExceedanceArea
from .functionals.exceeds import Exceeds
from .functionals.flux import Flux
from .functionals.integral import Integral
from .functionals.maximum import Maximum, Minimum
from .functionals.norm import SquaredNorm
from .functionals.over_time import OverTime
from .functionals.point_value import PointValue
from .functionals.statistics import Quantile, StandardDeviation, TailMean
from .geometry.domains import Box, Interval, Polygon, Polyhedron, Rectangle
from .geometry.groups import Group
from .geometry.levels import Hierarchy, Level
from .geometry.mesh import Mesh
from .model.boundary import Contact, Dirichlet, Neumann, Periodic, Robin
from .model.mesh_data import MeshData
from .model.observations import Observations
from .model.random_input import Random
from .model.time_series import TimeSeries
from .noise.kernel import Kernel
from .noise.matern import Matern
from .noise.modes import Modes
from .noise.white import WhiteNoise
from .parallel.broken_pipe import take_back_sigpipe as _take_back_sigpipe
from .resources import limits

_take_back_sigpipe()

__version__ = "0.1.0"

__all__ = [
    "SPDE", "AccuracyWarning", "Average", "Box", "Contact", "Dirichlet", "Error", "ExceedanceArea",
    "Exceeds", "Fit", "Flux", "Form", "Functional", "GaussianField", "GaussianHistory",
    "GaussianPair", "Group", "Hierarchy", "InputError", "Integral", "Interval", "Kernel", "Level",
    "LimitError", "Matern", "Maximum", "Mesh", "MeshData", "Minimum", "Modes", "Neumann",
    "Observations", "OverTime", "Periodic", "PointValue", "Polygon", "Polyhedron", "Quantile",
    "Random", "Rectangle", "Result", "Robin", "SolverError", "SquaredNorm", "StandardDeviation",
    "StorageError", "TailMean", "TimeSeries", "Trajectories", "Uncertain", "WhiteNoise",
    "contributions", "fit", "limits", "mc", "mlmc", "paper_mc_samples", "paper_mlmc_samples",
    "paper_steps", "sample_paths", "sensitivities", "solve", "solve_history", "solve_pair",
]  # fmt: skip
