"""MCMC samplers that are PyTorch optimizers.

The public API is the names below, and what `mass`, `priors` and `schedules` export. All else is private.
"""

from . import mass, priors, schedules
from ._checks import SamplerWarning
from .pruning.prune import prune
from .sample import sample
from .samplers.paper import PaperQSGNHT
from .samplers.qhmc import HMC, QHMC
from .samplers.sgmcmc import QSGNHT, SGHMC, SGLD, SGNHT
from .samples.collector import SampleCollector
from .samples.predict import predict
from .samples.samples import Samples

__all__ = [
    "HMC",
    "QHMC",
    "QSGNHT",
    "SGHMC",
    "SGLD",
    "SGNHT",
    "PaperQSGNHT",
    "SampleCollector",
    "SamplerWarning",
    "Samples",
    "mass",
    "predict",
    "priors",
    "prune",
    "sample",
    "schedules",
]
