from ._checks import SamplerWarning
from .samplers.sgmcmc import QSGNHT, SGHMC, SGLD, SGNHT
