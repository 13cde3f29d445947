"""The public names. `__init__.py` imports each from here when it is first used."""
# ruff: noqa: TID252

from .analysis.assessment import Assessment as Assessment
from .analysis.assessment import assess as assess
from .analysis.contours import Contour as Contour
from .analysis.contours import contour as contour
from .analysis.figures import Figure as Figure
from .analysis.plots import plot as plot
from .analysis.texture import classify as classify
from .analysis.texture import homogeneity as homogeneity
from .api.despeckle import despeckle as despeckle
from .api.estimate import estimate_noise as estimate_noise
from .api.kriging import kriging_components as kriging_components
from .api.kriging import variogram as variogram
from .api.training import train_stack_filter as train_stack_filter
from .api.write import write as write
from .archive.run import run as run
from .archive.summary import RunSummary as RunSummary
from .archive.summary import StoreReport as StoreReport
from .archive.verification import StoreCheck as StoreCheck
from .archive.verification import Verification as Verification
from .archive.verification import verify as verify
from .errors import TilespeckleError as TilespeckleError
from .errors import TilespeckleWarning as TilespeckleWarning
from .filters.stack import StackFilter as StackFilter
from .filters.variogram import Variogram as Variogram
from .io.read.stack import open_stack as open_stack
from .simulation.dataset import simulate as simulate
from .speckle import NoiseModel as NoiseModel
from .version import __version__ as __version__
