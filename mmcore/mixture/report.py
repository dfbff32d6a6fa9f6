"""The way between a run and a `Mixture`."""

import numpy as np

from mmcore.mixture.family import Family, Parameters
from mmcore.mixture.results import Mixture
from mmcore.mixture.search import Run
from mmcore.regression import describe
from mmcore.tuning import log_choose


def report(family: Family, run: Run, n_asked: int, *, keep_order: bool = False) -> Mixture:
    """Convert a run to the user's units, and score it at its likeliest proportions."""
    model, penalised = family.model, run.state(family)
    parts, n = penalised.components, model.data.total
    state = penalised.at_likeliest_proportions()
    order = np.argsort(-state.proportions, kind="stable")
    order = np.sort(order) if keep_order else order
    intercepts, columns, slopes = model.coordinates.to_user(np.arange(model.size), parts.b[order])
    coefs = np.zeros((len(order), model.data.schema.n_features))
    coefs[:, columns] = slopes
    log_likelihood = n * state.log_likelihood
    bic = -2 * log_likelihood + parts.n_parameters * float(np.log(n))
    sigmas, lams = np.sqrt(parts.dispersions[order]), run.penalty.lams[order]
    sigma = sigmas if family.separate else float(sigmas[0])
    return Mixture(
        proportions=state.proportions[order],
        coefs=coefs,
        intercepts=intercepts,
        sigma=sigma if family.loss.has_dispersion else None,
        lam=lams if np.ptp(lams) else float(lams[0]),
        size_power=family.size_power,
        objective=penalised.objective,
        log_likelihood=log_likelihood,
        n_parameters=parts.n_parameters,
        bic=bic,
        icl=bic + 2 * n * state.entropy,
        ebic=bic + 2 * float(log_choose(coefs.size, parts.sizes.sum())),
        n_dropped=n_asked - len(order),
        certificate=run.result.certificate,
        trace=run.result.trace,
        _setup=describe(model, family.penalties, family.majorizer),
        penalized_proportions=penalised.proportions[order],
    )


def parameters_of(mixture: Mixture, family: Family) -> Parameters:
    """Return the point from which a run resumes a mixture."""
    proportions, dispersions = mixture.penalized_proportions, mixture._dispersions
    if not family.loss.has_dispersion:
        dispersions[:] = 1.0
    elif not family.separate:
        dispersions[:] = proportions @ dispersions
    b = np.array([*map(family.model.to_coordinates, mixture.intercepts, mixture.coefs)])
    return Parameters(proportions, dispersions, b)
