"""Finds, by trial, the kinds of target that a loss accepts."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mmcore.contracts import CoupledLoss, Loss, Vector

Maker = Callable[[np.random.Generator, Vector], Vector]
"""Draws a target that tends to rise with η, or for survival, to come sooner."""


def _noisy(rng: np.random.Generator, eta: Vector) -> Vector:
    return eta + rng.standard_normal(len(eta))


def _binary(rng: np.random.Generator, eta: Vector) -> Vector:
    score = _noisy(rng, eta / 2)
    return (score > np.median(score)).astype(float)


def _survival(rng: np.random.Generator, eta: Vector) -> Vector:
    events = rng.permutation(np.arange(len(eta)) % 4 != 1)
    return np.column_stack([np.exp(-_noisy(rng, eta) / 2), events])


def _intervals(rng: np.random.Generator, eta: Vector) -> Vector:
    y = _survival(rng, eta)
    return np.column_stack([y[:, 0] * rng.uniform(0, 0.5, len(y)), y])


_MAKERS: tuple[Maker, ...] = (
    _noisy,
    lambda rng, eta: 20 * _noisy(rng, eta),
    lambda rng, eta: np.exp(_noisy(rng, eta) / 2),
    lambda rng, eta: np.floor(np.exp(_noisy(rng, eta) / 2 + 0.5)) + (np.arange(len(eta)) == 0),
    lambda rng, eta: np.ceil(np.exp(_noisy(rng, eta) / 2 + 2)),
    lambda rng, eta: 1 / (1 + np.exp(-_noisy(rng, eta))),
    _binary,
    lambda rng, eta: 2 * _binary(rng, eta) - 1,
    _survival,
    _intervals,
)


def _side_by_side(make: Maker, rng: np.random.Generator, eta: Vector) -> Vector:
    return np.column_stack([make(rng, eta * slope) for slope in (1.0, -0.7, 0.2)])


def _classes(rng: np.random.Generator, eta: Vector) -> Vector:
    ranks = _noisy(rng, eta / 2).argsort().argsort()
    return np.eye(3)[3 * ranks // len(eta)]


def _sampled(loss: Loss, rng: np.random.Generator, eta: Vector) -> Vector:
    return loss.sample(rng, np.outer(eta, [1.0, -0.7, 0.2]))


def _at(loss: Loss, y: Vector, eta: Vector) -> Vector:
    """Return the loss at η, which with several outputs goes to the first alone."""
    return loss.value(y.copy(), np.outer(eta, np.eye(y.shape[1])[0]) if loss._has_outputs else eta)


def is_usable(loss: Loss, y: Vector) -> bool:
    """Say whether a loss takes a target as it is, and has a lower bound on it."""
    try:
        with np.errstate(all="ignore"):
            if not np.array_equal(loss.encode_target(y)[0], y):
                return False
            loss.check_target(y)
            etas = 0.3, -30.0, 30.0, -300.0, 300.0, -1e5, 1e5, -2e5, 2e5
            heights = np.array([_at(loss, y, np.full(len(y), at)) for at in etas])
    except Exception:
        return False
    falls = (heights[-2:] < heights[:-2].min(axis=0) - 0.01).any()
    return bool(np.isfinite(heights[0]).all() and (heights > -np.inf).all() and not falls)


def total_masses(loss: Loss, eta: float, dispersion: float) -> list[float]:
    """Return a likelihood's total under each measure that it might be for; none if y is no number.

    They are two labels, counts, the line, the half-line, and that with an atom at 0.
    """

    def density(y: Vector) -> Vector:
        with np.errstate(all="ignore"):
            found = np.exp(loss.log_likelihood(y, np.full(len(y), eta), dispersion))
        return np.nan_to_num(found, posinf=0.0)

    if any(make(np.random.default_rng(0), np.zeros(9)).ndim > 1 for make in makers_for(loss)):
        return []
    logs = np.linspace(-25, 14, 20_000)
    above, below = (np.trapezoid(density(s * np.exp(logs)) * np.exp(logs), logs) for s in (1, -1))
    shares = np.trapezoid((density(np.exp(logs)) * np.exp(logs))[logs < 0], logs[logs < 0])
    counts, signs = density(np.arange(5000.0)), density(np.array([-1.0, 1.0]))
    totals = [
        *counts.cumsum()[[1, -1]],
        *counts.cumsum()[2:101][counts[3:102] == 0],
        counts[1:].sum(),
        signs.sum(),
        shares,
    ]
    totals += [above + below, above, above + counts[0]]
    return [float(each) for each in totals if each > 0]


def makers_for(loss: Loss) -> list[Maker]:
    """Return the kinds of target on which a loss is finite, and if any, has a lower bound too."""
    rng, eta = np.random.default_rng(0), np.linspace(-2, 2, 40)
    finite, bounded, errors = [], [], []
    makers: list[Maker] = [*_MAKERS, loss.sample]
    if loss._has_outputs:
        plain = (partial(_side_by_side, make) for make in _MAKERS[:8])
        makers = [_classes] if loss.classifies else [*plain, _classes, partial(_sampled, loss)]
    for make in makers:
        try:
            with np.errstate(all="ignore"):
                given = make(rng, eta)
                y = loss.encode_target(given)[0]
                loss.check_target(y)
                if not np.array_equal(y, given) or not np.isfinite(_at(loss, y, eta / 4)).any():
                    continue
                heights = [_at(loss, y, np.full(len(y), at)) for at in (0.3, -300, 300, -600, 600)]
        except Exception as error:
            errors.append(error)
            continue
        if np.isfinite(heights[0]).all():
            finite.append(make)
            # Outside its range, a target lets a likelihood fall without end.
            falls = np.less(heights[3:], np.minimum(heights[1:3], heights[0]) - 0.01)
            bounded += [make] * (isinstance(loss, CoupledLoss) or not falls.any())
    if not finite:
        reason = (
            f"; the first error was {type(errors[0]).__name__}: {errors[0]}"
            if len(errors) > 1
            else ""
        )
        raise AssertionError(
            f"{loss!r} is not finite on any kind of target that was tried{reason}. If it needs a "
            "special one, give it `sample`"
        )
    return bounded or finite
