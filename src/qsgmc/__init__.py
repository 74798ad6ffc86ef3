"""MCMC samplers that are PyTorch optimizers.

The public API is the names below, and what the modules among them export. All else is private.
"""

from . import constraints, integrations, mass, priors, schedules
from .chains import Chains
from .common.checks import SamplerWarning
from .compat import pickles as _pickles
from .draws.collector import SampleCollector
from .draws.each_draw import each_draw
from .draws.predict import predict, predict_draws
from .draws.samples import Samples
from .fitting.fit import fit
from .fitting.likelihoods import Prediction
from .fitting.posterior import Posterior
from .inference.sample import sample
from .inference.smc.run import sample_smc
from .pruning.compact import compact
from .pruning.prune import densify, prune
from .samplers.paper import PaperQSGNHT
from .samplers.qhmc import HMC, QHMC
from .samplers.sgmcmc import QSGNHT, SGHMC, SGLD, SGNHT

__all__ = [
    "HMC",
    "QHMC",
    "QSGNHT",
    "SGHMC",
    "SGLD",
    "SGNHT",
    "Chains",
    "PaperQSGNHT",
    "Posterior",
    "Prediction",
    "SampleCollector",
    "SamplerWarning",
    "Samples",
    "compact",
    "constraints",
    "densify",
    "each_draw",
    "fit",
    "integrations",
    "mass",
    "predict",
    "predict_draws",
    "priors",
    "prune",
    "sample",
    "sample_smc",
    "schedules",
]

__version__ = "0.4.0"

_pickles.register()
