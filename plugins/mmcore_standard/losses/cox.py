"""Cox's partial likelihood.

Each event time adds terms m·log(S − c·S_deaths), where S sums w·exp(η) over the risk set. Breslow's
rule has one term, with c = 0 and m the deaths' total weight. Efron's has one for each of d tied
deaths, with c = k/d and m their mean weight. The derivatives of a term are the mean and covariance
of the distribution α·(risk set) + (1 − α)·(deaths), where α = 1/(1 − c·S_deaths/S).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmcore import BoundLoss
from mmcore.contracts import Baseline, Curvature, Indices, Matrix, Recent, Recession, Vector
from mmcore.kernels import LogSums, RiskSets, Softmax
from mmcore_standard.losses.survival import SurvivalLoss, censor, event_share

# The most pairs of an event time and a row at risk that are ever listed.
_MOST_PAIRS = 2_000_000


@dataclass(frozen=True)
class Cox(SurvivalLoss):
    """Proportional hazards: the negative log partial likelihood, with Efron or Breslow ties.

    y is (time, event), or (start, stop, event) for a row at risk on (start, stop]. The predicted
    response is the relative hazard exp(η).
    """

    ties: str = "efron"

    takes_strata = pools_risk = True
    ratio = "hazard ratio"

    def __post_init__(self) -> None:
        if self.ties not in ("efron", "breslow"):
            raise ValueError(f"Cox's ties must be 'efron' or 'breslow'; got {self.ties!r}")

    def bind(self, y: Matrix, weights: Vector, strata: Indices | None = None) -> BoundLoss:
        strata = np.zeros(len(y), np.int64) if strata is None else strata
        return PartialLikelihood(y, weights, strata, self.ties == "efron")

    def held_out(
        self, y: Matrix, weights: Vector, strata: Indices | None, train: Indices, test: Indices
    ) -> tuple[Indices, Callable[[Vector], float]]:
        """The loss of all rows less that of the training rows (Verweij and van Houwelingen, 1993).

        The test rows' own risk sets would be too small to say much.
        """

        rows = np.union1d(train, test)

        def total(part: Indices) -> Callable[[Vector], float]:
            bound = self.bind(y[part], weights[part], None if strata is None else strata[part])
            places, share = np.searchsorted(rows, part), weights[part].sum() / weights[test].sum()
            return lambda eta: share * bound.value(eta[places])

        both, training = total(rows), total(train)
        return rows, lambda eta: both(eta) - training(eta)

    def held_out_trend(
        self, y: Matrix, weights: Vector, train: Indices, test: Indices
    ) -> tuple[float, float]:
        """A row scores its hazard, whose mean is the share of events; an event scores more."""
        return event_share(y, weights, np.union1d(train, test)), event_share(y, weights, test)

    def sample(self, rng: np.random.Generator, eta: Vector) -> Matrix:
        return censor(rng, rng.exponential(np.exp(-eta)))


class PartialLikelihood(BoundLoss):
    """The sets are the risk set of each event time, then the deaths of each tie under Efron."""

    def __init__(self, y: Matrix, weights: Vector, strata: Indices, efron: bool) -> None:
        self.total, self.log_weights = float(weights.sum()), np.log(weights)
        self.events = weights * y[:, -1] / self.total
        self.dead = dead = np.flatnonzero(y[:, -1])
        # One key orders rows by stratum and then by time; rank 0 comes before every time.
        times, ranks = np.unique(y[:, :-1].ravel(), return_inverse=True)
        span = len(times) + 1
        keys = strata[:, None] * span + ranks.reshape(len(y), -1) + 1
        start, stop = keys[:, 0] if y.shape[1] == 3 else strata * span, keys[:, -1]
        slots, self.slot, deaths = np.unique(stop[dead], return_inverse=True, return_counts=True)
        self.times = times[slots % span - 1]
        self.cuts = np.searchsorted(slots, span * np.arange(strata.max() + 2))
        self.runs = first, end = [np.searchsorted(slots, key, "right") for key in (start, stop)]
        self.mass = np.bincount(self.slot, self.events[dead], len(slots)).astype(float)
        self.log_mass = np.log(self.mass * self.total)
        self.by_stratum = [*map(slice, self.cuts[:-1].tolist(), self.cuts[1:].tolist())]

        self.tied = tied = np.flatnonzero(deaths > (1 if efron else np.inf))
        self.tie = np.repeat(np.arange(len(tied)), deaths[tied])  # of each of Efron's terms
        self.size = deaths[tied][self.tie]
        self.fraction = (np.arange(len(self.tie)) - np.searchsorted(self.tie, self.tie)) / self.size
        self.term_mass = self.mass[tied][self.tie] / self.size

        is_tied, is_alone = np.isin(self.slot, tied), end > first
        is_alone[dead[is_tied]] = False
        # Tied deaths join their risk set last, so that a kernel can take them as one block.
        at_risk = np.append(np.flatnonzero(is_alone), dead[is_tied])
        own = len(slots) + np.searchsorted(tied, self.slot[is_tied])
        self.sets = RiskSets(
            np.concatenate([at_risk, dead[is_tied]]),
            np.concatenate([first[at_risk], own]),
            np.concatenate([end[at_risk] - 1, own]),
            count=len(slots) + len(tied),
        )
        self._arguments = y, weights, strata, efron
        self._copies: PartialLikelihood | None = None
        self._weighed: Recent[tuple[Softmax, Vector]] = Recent(2)

    def value(self, eta: Vector) -> float:
        softmax, extra = self._weigh(eta)
        value = self.mass.dot(softmax.log_totals[: len(self.mass)]) - self.events.dot(eta)
        return float(value - self.term_mass.dot(np.log1p(extra)) if len(extra) else value)

    def gradient(self, eta: Vector) -> Vector:
        return self._expected(*self._weigh(eta)) - self.events

    def hessian(self, eta: Vector) -> Curvature:
        softmax, extra = self._weigh(eta)
        expected, m = self._expected(softmax, extra)[:, None], len(self.mass)
        once, twice = (self._by_tie(self.term_mass * extra**k)[:, None] for k in (1, 2))

        def product(V: Matrix) -> Matrix:
            V = np.ascontiguousarray(V)
            means = softmax.means(V)
            risk, gap = means[self.tied], means[self.tied] - means[m:]
            means[:m] *= self.mass[:, None]
            means[m:] = -once * risk - twice * gap
            means[self.tied] += once * gap - means[m:]
            out = softmax.spread(means)
            return np.subtract(expected * V, out, out=out)

        return product

    def scores(self, eta: Vector, Z: Matrix) -> Matrix:
        """Lin and Wei's score residuals."""
        softmax, extra = self._weigh(eta)
        means, product = softmax.means(Z), self.hessian(eta)
        gap = means[self.tied] - means[len(self.mass) :]
        means[self.tied] += self._by_tie(extra / self.size)[:, None] * gap
        assert callable(product)
        scores = product(Z)
        scores[self.dead] -= self.events[self.dead, None] * (Z[self.dead] - means[self.slot])
        return scores

    def curvature_bound(self) -> Vector:
        """No distribution on a risk set has a covariance above I/2 (Böhning and Lindsay, 1988)."""
        passed = np.append(0.0, np.cumsum(self.mass))
        return (passed[self.runs[1]] - passed[self.runs[0]]) / 2

    def log_sums(self, eta: Vector) -> LogSums:
        softmax, extra = self._weigh(eta)
        loads, sets = self._terms
        if len(extra) == 0:
            return LogSums(softmax, loads, sets[:1], np.ones((1, len(loads))))
        extra = np.concatenate([np.zeros(len(loads) - len(extra)), extra])
        return LogSums(softmax, loads, sets, np.array([1 + extra, -extra]))

    def many(self, etas: Matrix) -> tuple[Vector, Matrix]:
        """Copies of the data, each in strata of its own, make one long problem."""
        m, (y, weights, strata, efron) = len(etas), self._arguments
        if self._copies is None or len(self._copies.events) != etas.size:
            apart = (strata + len(self.cuts) * np.arange(m)[:, None]).ravel()
            self._copies = PartialLikelihood(np.tile(y, (m, 1)), np.tile(weights, m), apart, efron)
        softmax, extra = self._copies._weigh(etas.ravel())
        logs = softmax.log_totals[: m * len(self.mass)].reshape(m, -1)
        values = (
            logs @ self.mass - etas @ self.events - np.log1p(extra).reshape(m, -1) @ self.term_mass
        )
        return values, m * self._copies.gradient(etas.ravel()).reshape(etas.shape)

    def log_likelihood(self, eta: Vector, dispersion: float = 1.0) -> float:
        return -self.value(eta)

    def saturated(self) -> float:
        """Each risk set's hazard lies wholly, and evenly, on those who then die."""
        return float(self.mass @ self.log_mass + self.term_mass @ np.log1p(-self.fraction))

    def recession(self) -> Recession | None:
        """Those who die at one time are level, and no lower than any row then at risk."""
        (first, end), leader = self.runs, np.empty(len(self.mass), np.int64)
        leader[self.slot] = self.dead
        rows = np.flatnonzero(end > first)
        if np.isin(first[rows], self.cuts).all():
            # With no late entry, each risk set holds the next, and so its leader stands for it.
            later = np.setdiff1d(np.arange(len(leader)), self.cuts)
            slots, rows = np.append(end[rows] - 1, later - 1), np.append(rows, leader[later])
        elif (counts := end - first).sum() <= _MOST_PAIRS:
            rows = np.repeat(np.arange(len(end)), counts)
            slots = np.arange(len(rows)) - (counts.cumsum() - end)[rows]
        else:
            return None
        higher, lower = np.append(leader[slots], self.dead), np.append(rows, leader[self.slot])
        apart = higher != lower
        return Recession(higher[apart], lower[apart], np.ones(np.count_nonzero(apart), bool))

    def baseline(self, eta: Vector) -> tuple[Baseline, ...]:
        jumps = self.log_mass - self.sets.weigh(eta + self.log_weights).log_totals[: len(self.mass)]
        return tuple(Baseline(self.times[own], _log_cumsum(jumps[own])) for own in self.by_stratum)

    def _weigh(self, eta: Vector) -> tuple[Softmax, Vector]:
        """Return the distribution within each set, and α − 1 for each of Efron's terms."""
        return self._weighed.at(eta, self._weigh_afresh)

    def _weigh_afresh(self, eta: Vector) -> tuple[Softmax, Vector]:
        softmax = self.sets.weigh(eta + self.log_weights)
        if len(self.tied) == 0:
            return softmax, self.fraction
        logs = softmax.log_totals
        share = self.fraction * np.exp(logs[len(self.mass) :] - logs[self.tied])[self.tie]
        return softmax, share / (1 - share)

    def _expected(self, softmax: Softmax, extra: Vector) -> Vector:
        """Return each row's expected share of the events."""
        loads = self.mass
        if len(self.tied):
            moved = self._by_tie(self.term_mass * extra)
            loads = np.concatenate([loads, -moved])
            loads[self.tied] += moved
        return softmax.spread(loads)

    @cached_property
    def _terms(self) -> tuple[Vector, Indices]:
        """Each term's m, its risk set and its deaths. Efron's come last."""
        alone = np.delete(np.arange(len(self.mass)), self.tied)
        sets = np.hstack([[alone, alone], [self.tied[self.tie], len(self.mass) + self.tie]])
        return np.append(self.mass[alone], self.term_mass), sets

    def _by_tie(self, terms: Vector) -> Vector:
        return np.bincount(self.tie, terms, len(self.tied)).astype(float)


def _log_cumsum(logs: Vector) -> Vector:
    """Return log Σ exp(logs) up to each place. The plain way is far quicker, where it is safe."""
    if len(logs) > 64 and (sums := np.exp(np.minimum(logs - logs[0], 600)).cumsum())[-1] < 1e250:
        return np.log(sums) + logs[0]
    return np.logaddexp.accumulate(logs)
