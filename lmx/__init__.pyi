from . import datasets as datasets
from . import kernels as kernels
from ._errors import Interrupted as Interrupted
from ._errors import LmxError as LmxError
from ._errors import LmxWarning as LmxWarning
from .inference._hat import hat_matrix as hat_matrix
from .models._fit import Fit as Fit
from .models._lm import LinearFit as LinearFit
from .models._lm import lm as lm
from .models.mixed._fit import MixedFit as MixedFit
from .models.mixed._lmer import lmer as lmer
from .report._results import TestResult as TestResult
from .resampling._bootstrap import bootstrap as bootstrap
from .resampling._lrt import ResampledTest as ResampledTest
from .resampling._lrt import bootstrap_lrt as bootstrap_lrt
from .resampling._replicates import Bootstrap as Bootstrap
from .resampling._replicates import Refitted as Refitted
from .resampling._simulate import refit as refit
from .resampling._simulate import simulate as simulate
from .runtime._compile import enable_cache as enable_cache

__version__: str
