"""A third party's plugins. mmcore finds these hooks through the entry point in pyproject.toml."""

from mmcore import Accelerator, Loss, Majorizer, Penalty, hookimpl
from mmcore_example.accelerator import Nesterov
from mmcore_example.loss import NegativeBinomial
from mmcore_example.majorizer import DiagonalBound
from mmcore_example.penalty import Atan


@hookimpl
def mmcore_losses() -> dict[str, type[Loss]]:
    return {"negative_binomial": NegativeBinomial}


@hookimpl
def mmcore_penalties() -> dict[str, type[Penalty]]:
    return {"atan": Atan}


@hookimpl
def mmcore_majorizers() -> dict[str, type[Majorizer]]:
    return {"diagonal_bound": DiagonalBound}


@hookimpl
def mmcore_accelerators() -> dict[str, type[Accelerator]]:
    return {"nesterov": Nesterov}
