"""Thresholding rules on z ~ N(θ, σ²): their risks, and denoising (thesis chapter 6).

A penalty's rule is `threshold(z, lam)`. Any name or instance will do.
"""

from mmcore.shrinkage.bayes import bayes_risk
from mmcore.shrinkage.denoising import Denoised, denoise
from mmcore.shrinkage.empirical import EmpiricalBayes, empirical_bayes
from mmcore.shrinkage.estimates import gcv, sure
from mmcore.shrinkage.risks import bias, ideal_linear_risk, oracle_risk, risk, variance

__all__ = [
    "Denoised",
    "EmpiricalBayes",
    "bayes_risk",
    "bias",
    "denoise",
    "empirical_bayes",
    "gcv",
    "ideal_linear_risk",
    "oracle_risk",
    "risk",
    "sure",
    "variance",
]
