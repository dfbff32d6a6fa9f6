"""The three blocks of MIST-MIX. Each takes a fresh E step, and lowers EM's surrogate Q."""

import numpy as np

from mmcore.contracts import Indices, Matrix, Recent, Vector
from mmcore.engine import Algorithm, Block
from mmcore.mixture import slopes
from mmcore.mixture.family import Family, Parameters
from mmcore.mixture.likelihood import Components, State
from mmcore.mixture.penalty import MixturePenalty
from mmcore.mixture.spread import SpreadState

# A dispersion below this share of the null fit's has collapsed.
_COLLAPSED = 1e-14
# A component that holds fewer rows than this is dead.
_FEWEST_ROWS = 0.5


class Blocks:
    """A mixture under one penalty, as the engine takes it."""

    def __init__(self, family: Family, penalty: MixturePenalty) -> None:
        self.family, self.penalty, self.k = family, penalty, len(penalty.lams)
        self._states: Recent[State] = Recent(8)
        self._components: Recent[Components] = Recent(4)

    def algorithm(self) -> Algorithm:
        steps = {"proportions": self.proportions, "coefficients": self.coefficients}
        if self.family.loss.has_dispersion:
            steps["dispersion"] = self.dispersions
        return Algorithm(
            [
                Block(f"the mixture's {name} block", lambda x, step=step: (step(x), None))  # type: ignore[misc]
                for name, step in steps.items()
            ],
            objective=lambda x: self.at(x).objective,
            # A degenerate run ends at once, and `runs_off` keeps that from passing for convergence.
            stationarity=lambda x: 0.0 if self.is_degenerate(x) else self.stationarity(x),
            runs_off=self.is_degenerate,
            feasible=lambda x: min(x[: self.k].tolist()) > 0,
            rounding=self._rounding,
        )

    def at(self, x: Vector) -> State:
        return self._states.at(x, self._expect)

    def _expect(self, x: Vector) -> State:
        proportions, kind = x[: self.k], State if self.family.sampled is None else SpreadState
        return kind(self._components_at(x), proportions / proportions.sum())

    def _components_at(self, x: Vector) -> Components:
        def work_out(_: Vector) -> Components:
            new = Components(self.family, self.penalty, *self.family.unpack(x)[1:])
            last = self._components.latest
            if last is not None and "etas" in vars(last) and new.b.tobytes() == last.b.tobytes():
                new.etas = last.etas
            return new

        return self._components.at(x[self.k :], work_out)

    def proportions(self, x: Vector) -> Vector:
        """Minimise (5.13): π_r = a_r/(μ + c_r), with π^v replaced by its tangent if v is ½."""
        state = self.at(x)
        masses = np.maximum(state.masses, 1e-200)
        prices = self._prices(state)
        prices = prices - prices.min()
        # 1/Σπ is concave and rising in μ, so Newton's method climbs to the root from here.
        mu = (masses - prices).max()
        for _ in range(100):
            rates = 1 / (mu + prices)
            proportions = masses * rates
            if (total := masses @ rates) < 1 + 1e-15:
                break
            mu += total * (total - 1) / (proportions @ rates)
        return np.concatenate([proportions / total, x[self.k :]])

    def coefficients(self, x: Vector, shares: Matrix | None = None) -> Vector:
        """Take one step on each component's regression, weighted by its `shares` of the rows."""
        if isinstance(state := self.at(x), SpreadState):
            return self._moved(x, state.stepped())
        weights = slopes.row_weights(state, state.shares if shares is None else shares)
        b = slopes.step(state.components, weights, lambda b: self._components_at(self._moved(x, b)))
        return self._moved(x, b)

    def dispersions(self, x: Vector) -> Vector:
        """Update σ with the slopes fixed in the user's units.

        The thesis's (5.23) fixes b/σ instead, and so crawls wherever the fit is good.
        """
        state, family, k = self.at(x), self.family, self.k
        new = x.copy()
        if family.is_scaled:
            # With σ divided by t, Q is at most −mass·log t + linear·t + quadratic·t².
            mass, linear, quadratic = self._scale_terms(state)
            t = 2 * mass / (linear + np.sqrt(linear**2 + 8 * mass * quadratic))
            logs = x[k : 2 * k] - 2 * np.log(t)
        else:
            logs = np.log(state.likeliest_dispersions() / family.dispersion)
        new[k : 2 * k] = np.fmax(logs, np.minimum(x[k : 2 * k], np.log(_COLLAPSED / 2)))
        return new

    def stationarity(self, x: Vector) -> float:
        """Return the largest first-order violation of F, in log π, in log σ and in b/σ.

        F touches Q, so the two have the same derivatives here.
        """
        state, family = self.at(x), self.family
        proportions, prices = state.proportions, self._prices(state)
        found = slopes.violations(state)
        worst = [
            np.abs(state.masses - proportions * (1 + prices - proportions @ prices)).max(),
            (found * state.multipliers).max() * (1.0 if family.is_scaled else family.unit),
        ]
        if family.is_scaled:
            mass, linear, quadratic = self._scale_terms(state)
            worst.append(np.abs(linear + 2 * quadratic - mass).max())
        elif family.loss.has_dispersion:
            pulls = state.dispersion_pulls()
            worst.append(np.abs(pulls if family.separate else pulls.sum()).max())
        return float(max(worst))

    def is_degenerate(self, x: Vector) -> bool:
        return self.has_collapsed(x) or self.survivors(x) is not None

    def has_collapsed(self, x: Vector) -> bool:
        """Say whether a variance has vanished, or is free to since its rows can be interpolated."""
        state, family = self.at(x), self.family
        relative = state.components.dispersions / family.dispersion
        if not family.loss.has_dispersion or relative.min() >= 1e-2:
            return False
        spare = state.support - state.components.sizes - family.model.lead
        if family.separate:
            return bool(((relative < _COLLAPSED) | ((spare < 2) & (relative < 1e-2))).any())
        return bool(relative[0] < _COLLAPSED or (spare.sum() < 2 and relative[0] < 1e-4))

    def survivors(self, x: Vector) -> tuple[Indices, Parameters] | None:
        """Return which components are left, and their parameters, if one has died or is a copy."""
        state, k = self.at(x), self.k
        proportions, dispersions, b = state.parameters
        spread = self.family.unit * np.sqrt(dispersions.min() / self.family.dispersion)
        places = np.column_stack([np.log(dispersions), b / spread])
        gaps = np.abs(places[:, None] - places).max(axis=2)
        gaps.flat[:: k + 1] = np.inf
        first, second = divmod(int(gaps.argmin()), k)
        if state.support.min() < _FEWEST_ROWS and k > 1:
            second = int(state.support.argmin())
        elif gaps[first, second] < 1e-3:
            proportions = proportions + proportions[second] * (np.arange(k) == first)
        else:
            return None
        left = np.delete(np.arange(k), second)
        return left, Parameters(proportions, dispersions, b).take(left)

    def _moved(self, x: Vector, b: Matrix) -> Vector:
        """Return x with other coefficients."""
        family = self.family
        return np.concatenate([x[: 2 * self.k], ((b - family.model.null.b) / family.unit).ravel()])

    def _prices(self, state: State) -> Vector:
        """Return the derivative of the penalty in each π."""
        power = self.family.size_power
        return power * state.multipliers / state.proportions * state.components.costs

    def _scale_terms(self, state: State) -> Matrix:
        at, term, terms = state.components, self.penalty.rows, np.empty((3, self.k))
        terms[0] = state.masses
        terms[1] = state.multipliers * (term.slopes(at.penalised) * np.abs(at.penalised)).sum(1)
        terms[2] = state.fits / at.dispersions
        if self.family.penalties.l1_ratio < 1:
            terms[2] += state.multipliers * (term.ridge * at.penalised**2).sum(axis=1) / 2
        return terms if self.family.separate else terms.sum(axis=1, keepdims=True)

    def _rounding(self, x: Vector) -> float:
        state, family = self.at(x), self.family
        at = state.components
        pulls = state.pulls / at.dispersions
        reach = np.abs(at.b).sum(axis=1) + family.model.null.offset_size
        own = 1e-14 * float(1 + state.magnitude + pulls @ reach)
        if family.loss.has_dispersion:
            return own
        # The majorizer's allowance is the larger where a component's rows are separated.
        return own + float(state.multipliers @ np.asarray(family.model.null.rounding(at.b)))
