"""The three blocks of MIST-MIX. Each takes a fresh E step, and lowers EM's surrogate Q."""

from dataclasses import replace

import numpy as np

from mmcore.contracts import Indices, Matrix, PenaltyTerm, PointwiseLoss, Recent, Vector
from mmcore.engine import Algorithm, Block
from mmcore.mixture.likelihood import Family, Parameters, State
from mmcore.solver import RegressionProblem

# A dispersion below this share of the null fit's has collapsed.
_COLLAPSED = 1e-14
# A component that holds fewer rows than this is dead.
_FEWEST_ROWS = 0.5


class Blocks:
    """A mixture with one penalty for each of its components, as the engine takes it."""

    def __init__(self, family: Family, penalties: list[PenaltyTerm]) -> None:
        self.family, self.penalties = family, penalties
        self._recent: Recent[State] = Recent(8)

    def algorithm(self) -> Algorithm:
        k, family = len(self.penalties), self.family
        steps = {"proportions": self.proportions, "coefficients": self.coefficients}
        if family.loss.has_dispersion:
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
            feasible=lambda x: bool(x[:k].min() > 0),
            rounding=self._rounding,
        )

    def at(self, x: Vector) -> State:
        return self._recent.at(x, self._expect)

    def _expect(self, x: Vector) -> State:
        parameters, rows, last = self.family.unpack(x.copy()), self.family.rows, self._recent.latest
        if last is not None and (last.parameters.b == parameters.b).all():
            etas = last.etas
        else:
            etas = np.array([rows.design.dot(b) for b in parameters.b]) + rows.offsets
        return State(self.family, self.penalties, parameters, etas)

    def proportions(self, x: Vector) -> Vector:
        """Minimise (5.13): π_r = a_r/(μ + c_r), with π^v replaced by its tangent if v is ½."""
        state = self.at(x)
        masses = np.maximum(state.masses, 1e-200)
        prices = self._prices(state)
        prices = prices - prices.min()
        # Σπ is convex and falling in μ, so Newton's method climbs to the root from here.
        mu = (masses - prices).max()
        for _ in range(100):
            proportions = masses / (mu + prices)
            if (excess := proportions.sum() - 1) < 1e-15:
                break
            mu += excess / (proportions / (mu + prices)).sum()
        return np.concatenate([proportions / proportions.sum(), x[len(masses) :]])

    def coefficients(self, x: Vector) -> Vector:
        """Take one step of the majorizer on each component's weighted regression."""
        state = self.at(x)
        b = self.regress(state, state.shares)
        return np.concatenate(
            [x[: 2 * len(b)], self.family.pack(state.parameters._replace(b=b))[2 * len(b) :]]
        )

    def regress(self, state: State, shares: Matrix) -> Matrix:
        """Return the coefficients after that step, given each row's weight in each component."""
        majorize, rows = self.family.majorizer.majorize, enumerate(state.parameters.b)
        return np.array(
            [majorize(self._problem(state, r, shares[r]), b).minimizer for r, b in rows]
        )

    def dispersions(self, x: Vector) -> Vector:
        """Update σ with the slopes fixed in the user's units.

        The thesis's (5.23) fixes b/σ instead, and so crawls wherever the fit is good.
        """
        state, family = self.at(x), self.family
        k, y, new = len(state.etas), family.data.y, x.copy()
        if family.is_scaled:
            # With σ divided by t, Q is at most −mass·log t + linear·t + quadratic·t².
            mass, linear, quadratic = self._scale_terms(state)
            t = 2 * mass / (linear + np.sqrt(linear**2 + 8 * mass * quadratic))
            logs = x[k : 2 * k] - 2 * np.log(t)
        elif family.separate:
            found = [
                family.loss.dispersion(y, *pair)
                for pair in zip(state.etas, state.shares, strict=True)
            ]
            logs = np.log(np.array(found) / family.dispersion)
        else:
            common = family.loss.dispersion(np.tile(y, k), state.etas.ravel(), state.shares.ravel())
            logs = np.log(np.full(k, common) / family.dispersion)
        new[k : 2 * k] = np.fmax(logs, np.minimum(x[k : 2 * k], np.log(_COLLAPSED / 2)))
        return new

    def stationarity(self, x: Vector) -> float:
        """Return the largest first-order violation of F, in log π, in log σ and in b/σ.

        F touches Q, so the two have the same derivatives here.
        """
        state, family = self.at(x), self.family
        proportions, prices = state.parameters.proportions, self._prices(state)
        worst = [np.abs(state.masses - proportions * (1 + prices - proportions @ prices)).max()]
        units = (
            family.scales(state.parameters)
            if family.is_scaled
            else np.full(len(prices), family.unit)
        )
        for r, b in enumerate(state.parameters.b):
            problem = self._problem(state, r, state.shares[r])
            if problem.loss.kinked:  # Solving it finds the subgradient that certifies it.
                problem.linearized(b).solve(b)
            worst.append(problem.violation(b) * state.multipliers[r] * units[r])
        if family.is_scaled:
            mass, linear, quadratic = self._scale_terms(state)
            worst.append(np.abs(linear + 2 * quadratic - mass).max())
        elif family.loss.has_dispersion:
            k = len(prices)
            for way in np.eye(k) if family.separate else np.ones((1, k)):
                step = np.concatenate([0 * way, 1e-4 * way, np.zeros(len(x) - 2 * k)])
                worst.append(abs(self.at(x + step).objective - self.at(x - step).objective) / 1e-4)
        return float(max(worst))

    def is_degenerate(self, x: Vector) -> bool:
        return self.has_collapsed(x) or self.survivors(x) is not None

    def has_collapsed(self, x: Vector) -> bool:
        """Say whether a variance has vanished, or is free to since its rows can be interpolated."""
        state, family = self.at(x), self.family
        if not family.loss.has_dispersion:
            return False
        spare = state.support - state.sizes - family.model.lead
        relative = state.parameters.dispersions / family.dispersion
        if family.separate:
            return bool(((relative < _COLLAPSED) | ((spare < 2) & (relative < 1e-2))).any())
        return bool(relative[0] < _COLLAPSED or (spare.sum() < 2 and relative[0] < 1e-4))

    def survivors(self, x: Vector) -> tuple[Indices, Parameters] | None:
        """Return which components are left, and their parameters, if one has died or is a copy."""
        state, k = self.at(x), len(self.penalties)
        proportions, dispersions, b = state.parameters
        spread = self.family.unit * np.sqrt(dispersions.min() / self.family.dispersion)
        places = np.column_stack([np.log(dispersions), b / spread])
        gaps = np.abs(places[:, None] - places).max(axis=2) + np.tri(k)
        first, second = divmod(int(gaps.argmin()), k)
        if state.support.min() < _FEWEST_ROWS and k > 1:
            second = int(state.support.argmin())
        elif gaps[first, second] < 1e-3:
            proportions = proportions + proportions[second] * (np.arange(k) == first)
        else:
            return None
        left = np.delete(np.arange(k), second)
        return left, Parameters(proportions, dispersions, b).take(left)

    def _prices(self, state: State) -> Vector:
        """Return the derivative of the penalty in each π."""
        power = self.family.size_power
        return power * state.multipliers / state.parameters.proportions * state.costs

    def _problem(self, state: State, r: int, shares: Vector) -> RegressionProblem:
        """Return Q as a function of component r's coefficients, divided by π_r^v."""
        family, term = self.family, self.penalties[r]
        dispersion, multiplier = state.parameters.dispersions[r], state.multipliers[r]
        if family.is_scaled:
            term = replace(
                term, unit=term.unit / np.sqrt(dispersion), ridge=term.ridge / dispersion
            )
        bound = PointwiseLoss(family.loss, family.data.y, family.weights)
        bound.weights = shares / (dispersion * multiplier)
        rows = family.rows.with_loss(bound, state.parameters.b[r], state.etas[r])
        return RegressionProblem(
            rows, term, family.model.settings.tol / family.unit / 100, family.model
        )

    def _scale_terms(self, state: State) -> Matrix:
        family, terms = self.family, np.empty((3, len(state.etas)))
        terms[0] = state.masses
        for r, (term, b) in enumerate(zip(self.penalties, state.penalised, strict=True)):
            misfit = state.shares[r] @ family.loss.value(family.data.y, state.etas[r])
            terms[1:, r] = term.slopes(b) @ np.abs(b), term.ridge @ (b * b) / 2
            terms[1:, r] *= state.multipliers[r]
            terms[2, r] += misfit / state.parameters.dispersions[r]
        return terms if family.separate else terms.sum(axis=1, keepdims=True)

    def _rounding(self, x: Vector) -> float:
        state, family = self.at(x), self.family
        slopes = np.array([family.loss.gradient(family.data.y, eta) for eta in state.etas])
        pulls = (state.shares * np.abs(slopes)).sum(axis=1) / state.parameters.dispersions
        reach = np.abs(state.parameters.b).sum(axis=1) + np.abs(family.rows.offsets).max()
        return 1e-14 * float(1 + family.weights @ np.abs(state.densities) + pulls @ reach)
