"""Every built-in plugin. mmcore finds them through the entry point that anyone else uses."""

from mmcore import Accelerator, Loss, Majorizer, Penalty, hookimpl
from mmcore_standard.accelerators.anderson import Anderson
from mmcore_standard.accelerators.quasi_newton import QuasiNewton
from mmcore_standard.accelerators.squarem import Squarem
from mmcore_standard.losses.cox import Cox
from mmcore_standard.losses.gehan import Gehan
from mmcore_standard.losses.glm import Gamma, Gaussian, Logistic, Poisson
from mmcore_standard.losses.lognormal import LogNormal
from mmcore_standard.losses.margins import Hinge, Probit, SquaredHinge
from mmcore_standard.losses.multi import MultiGaussian, Multinomial
from mmcore_standard.losses.overdispersed import NegativeBinomial, Tweedie
from mmcore_standard.losses.robust import Expectile, Huber, Quantile
from mmcore_standard.majorizers.lla import Lla
from mmcore_standard.majorizers.lqa import Lqa, PerturbedLqa
from mmcore_standard.majorizers.mist import Mist, MistNested
from mmcore_standard.majorizers.newton import Newton
from mmcore_standard.majorizers.separable import PoissonSeparable
from mmcore_standard.majorizers.threshold import Threshold
from mmcore_standard.penalties.coupled import Fused, Nuclear, Slope
from mmcore_standard.penalties.curved import Bridge, Geman, Log
from mmcore_standard.penalties.piecewise import CappedL1, Hard, Lasso, Mcp, Scad


@hookimpl
def mmcore_losses() -> dict[str, type[Loss]]:
    return {
        "gaussian": Gaussian,
        "logistic": Logistic,
        "poisson": Poisson,
        "gamma": Gamma,
        "huber": Huber,
        "quantile": Quantile,
        "expectile": Expectile,
        "probit": Probit,
        "hinge": Hinge,
        "squared_hinge": SquaredHinge,
        "tweedie": Tweedie,
        "negative_binomial": NegativeBinomial,
        "cox": Cox,
        "gehan": Gehan,
        "multinomial": Multinomial,
        "multigaussian": MultiGaussian,
        "lognormal": LogNormal,
    }


@hookimpl
def mmcore_penalties() -> dict[str, type[Penalty]]:
    return {
        "lasso": Lasso,
        "scad": Scad,
        "mcp": Mcp,
        "hard": Hard,
        "capped_l1": CappedL1,
        "log": Log,
        "geman": Geman,
        "bridge": Bridge,
        "slope": Slope,
        "fused": Fused,
        "nuclear": Nuclear,
    }


@hookimpl
def mmcore_majorizers() -> dict[str, type[Majorizer]]:
    return {
        "newton": Newton,
        "mist": Mist,
        "mist_nested": MistNested,
        "poisson_separable": PoissonSeparable,
        "lqa": Lqa,
        "perturbed_lqa": PerturbedLqa,
        "lla": Lla,
        "threshold": Threshold,
    }


@hookimpl
def mmcore_accelerators() -> dict[str, type[Accelerator]]:
    return {"squarem": Squarem, "anderson": Anderson, "quasi_newton": QuasiNewton}
