"""Sends a follower down a path a stride at a time, and has its guesses checked on every column."""

from itertools import groupby
from typing import cast

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Indices, Vector
from mmcore.design import CHUNK, Stacked
from mmcore.fidelity import RowFidelity
from mmcore.model import Model, Penalties
from mmcore.solver.answers import Batch
from mmcore.solver.escape import Escape
from mmcore.solver.following.bent import Bendable, Bent
from mmcore.solver.following.choice import Choice
from mmcore.solver.following.follower import Follower, Guess
from mmcore.solver.following.lookout import Findings, Idle, Lookout, Stride
from mmcore.solver.following.pulls import GroupPulls, OutputPulls, Pulls
from mmcore.solver.following.quadratic import UnitPenalty
from mmcore.solver.following.ranked_lookout import RankedLookout
from mmcore.solver.problem import RegressionProblem
from mmcore.solver.ranks import SortedNorm
from mmcore.solver.verdicts import certified

Mask = NDArray[np.bool_]

# The lams in a stride, at first and at most, and the least share of lam that it may leave.
_FIRST_STRIDE, _LONGEST_STRIDE, _DEEPEST = 16, 32, 0.25
_TRIES = 5
# The lookout watches for what is due down to this share of a stride's last lam.
_BEYOND = 0.8
# The `tol` of a rough answer.
_ROUGH = 1e-3
# A stride ends once it has staked so many products with a column for each that a check would take.
# The rest of a check is like reading so many entries.
_STAKE, _OVERHEAD = 1.5, 8e6
# In sizing a stride, fewer are counted, since a longer one also takes in idle members.
_SURVEY_OVERHEAD = 1e6
# So few coordinates are not worth watching, nor so few if they have under so many entries.
_FEWEST, _FEW, _SOME_ENTRIES = 24, 64, 2**20
# Nor are those of a tall X with so few entries.
_FEW_ENTRIES = 2**17
# Past so many idle members, and half as many again as are in use, the follower starts afresh.
_MOST_IDLE = 256


class Leader:
    """Keeps a follower, its lookout, and the last answer that passed."""

    _last: Guess
    _start: Guess
    """Where the follower stands between strides: at that answer, or near the next."""

    def __init__(
        self, model: Model, penalties: Penalties, choices: list[Choice], sweeps: int,
        b: Vector, lam: float,
    ) -> None:  # fmt: skip
        self._model, self._penalties, self._choices = model, penalties, choices
        loss = model.loss.local()
        unit = UnitPenalty.of(penalties, loss.outputs if choices[0][0].is_by_column else 1)
        self._loss, self._unit_penalty = loss, unit
        whole = RegressionProblem(loss, penalties.at(lam), 0.0, model)
        self._may_run_off = Escape(model).possible(whole)
        self._is_whole = _is_small(loss) or penalties.l1_ratio == 0
        self._lookout = Idle() if self._is_whole else _lookout_for(loss, unit, sweeps)
        self._begin(np.arange(len(b)), b != 0, b, lam)
        self._last = self._start
        if np.count_nonzero(b[model.lead :]):
            self._lookout.survey(self._last.r, lam)
        else:
            null = loss.at(model.null.b)
            self._lookout.survey(null.row_gradient, lam, null.gradient)
        # A stride's gradients in η must be small next to X, as must any copy of them by output.
        n = loss.design.n
        least = max(CHUNK, 4 * n) / min(loss.outputs, 2)
        self._longest = int(max(least, loss.column_cost * loss.size / loss.outputs / 16) // n)
        if self._lookout.misses_little and not self._may_run_off:
            # Its points may be longer than its gradients in η.
            self._longest = max(self._longest * n // max(n, model.size), min(self._longest, 8))
            self._length, self._deepest = self._longest, 0.0
        else:
            self._longest = min(self._longest, _LONGEST_STRIDE)
            self._length, self._deepest = min(_FIRST_STRIDE, self._longest), _DEEPEST

    @property
    def lam(self) -> float:
        """That of the last answer."""
        return self._last.lam

    def expanded(self) -> Vector:
        """Return the last answer on all coordinates."""
        b = np.zeros(self._model.size)
        b[self._coordinates] = self._last.b
        return b

    def stride(self, lams: Vector, is_rough: list[bool]) -> Batch | None:
        """Return the answers at the first few lams, or None if the first was not found.

        A stride that fails is halved. One that succeeds is sized so that the work on its lams is
        like that of the one survey at its end.
        """
        for _ in range(_TRIES):
            if self._has_many_idle(used := int(np.count_nonzero(self._start.b))):
                self._begin_afresh(self._start)
            slacks = self._slacks(is_rough)
            guesses, is_astray = self._guess(lams, slacks)
            if not guesses:
                needed = min(2 * used, self._model.size)
                self._choices = [each for each in self._choices[1:] if each[1] >= needed]
                if not self._choices:
                    return None
                self._begin_afresh(self._last)
                continue
            batch, findings = self._check(guesses, slacks[: len(guesses)])
            if count := len(batch.b):
                self._start = self._last = guesses[count - 1]
            if is_astray or count < len(guesses):
                self._length = max(self._length // 2, 3)
                # A guess that only lacked some members is a better start than the answer before.
                is_close = count < len(guesses) and findings.violations[count] > 0
                start = guesses[count] if is_close else self._last
                self._start = self._follower.place(start.b, start.lam, findings.missed)
                if start is not guesses[-1]:
                    self._lookout.survey(start.r, start.lam)
            elif findings.load < 1:
                self._length = min(self._length + self._length // 2, self._longest)
            elif findings.load > 3 and self._length > 10:
                self._length -= self._length // 4
            if count or not findings.violations[0] > 0:
                return batch if count else None
        return None

    @property
    def _coordinates(self) -> Indices:
        """Those of the last answer."""
        return self._follower.members[: len(self._last.b)]

    def _has_many_idle(self, used: int) -> bool:
        """Just after a miss, idle members may still be due."""
        if self._is_whole or self._start is not self._last or self._choices[0][0].keeps_idle:
            return False
        together = 1 if self._unit_penalty.partition is None else self._loss.outputs
        return len(self._follower.members) - used > used / 2 + _MOST_IDLE * together

    def _begin_afresh(self, start: Guess) -> None:
        """Replace the follower by one at a guess, without the members that have fallen idle."""
        members = self._follower.members
        b, last = (np.pad(each.b, (0, len(members) - len(each.b))) for each in (start, self._last))
        kept = self._begin(members, (b != 0) | (last != 0), b, start.lam)
        self._last = self._last._replace(b=last[kept])

    def _begin(self, coordinates: Indices, is_used: Mask, b: Vector, lam: float) -> Mask:
        """Make a follower at b, and return which coordinates are its members."""
        model, loss, is_coupled = self._model, self._loss, self._model.settings.is_coupled
        # A coupled term needs a slope.
        kept = is_used | (coordinates < max(model.n_free + is_coupled, 1)) | self._is_whole
        if self._unit_penalty.partition is not None:
            partition = self._unit_penalty.partition.part(coordinates)[0]
            kept = partition.spread(partition.sums(kept.astype(float))) > 0
        members, (kind, _) = coordinates[kept], self._choices[0]
        self._closed: set[int] = set()  # see `Escape.find`
        own, penalties = kind(loss, self._unit_penalty), self._penalties
        is_known = is_coupled or penalties.function.knots
        quadratic = own if is_known else Bent(cast(Bendable, own), penalties)
        self._follower = Follower(loss, self._unit_penalty, quadratic, self._lookout, members)
        self._start = self._follower.place(b[kept], lam, members[:0])
        return kept

    def _slacks(self, is_rough: list[bool]) -> list[float]:
        """Return the multiple of `tol` that will do at each lam. Lams abreast share the least."""
        slack = 1.0 if self._choices[0][0].is_abreast else max(_ROUGH / self._model.settings.tol, 1)
        return [slack if each else 1.0 for each in is_rough]

    def _guess(self, lams: Vector, slacks: list[float]) -> tuple[list[Guess], bool]:
        """Return the guesses of a stride, and whether the follower then lost its way."""
        model, follower, guesses = self._model, self._follower, [self._last]
        deepest = self._deepest * self._last.lam
        count = min(max(int(np.count_nonzero(lams >= deepest)), 1), self._length)
        ahead = lams[: count + follower.pace.longest].tolist()
        end, kind = max(ahead[-1], _BEYOND * ahead[count - 1]), self._choices[0][0]
        self._lookout.watch(follower.members, end, kind.watches)
        most = follower.stake + _STAKE * (model.size + _OVERHEAD / self._loss.design.n)
        while (done := len(guesses) - 1) < count and len(follower.members) <= self._choices[0][1]:
            # The objective is above the loss, and falls slowly.
            tol = model.settings.tol * model.divisor * model.finer(guesses[-1].value / 2)
            slack, alike = next(groupby(slacks[done:count]))
            if (found := follower.advance(ahead[done:], len([*alike]), slack * tol)) is None:
                return guesses[1:], True
            guesses += found
            # What is left may be too little to be worth a round.
            is_short = count < len(lams) and 2 * (count - len(guesses) + 1) < len(found)
            if is_short or (found and (follower.stake > most or self._lookout.is_spent)):
                break
        return guesses[1:], False

    def _check(self, guesses: list[Guess], slacks: list[float]) -> tuple[Batch, Findings]:
        members, lams = self._follower.members, np.array([each.lam for each in guesses])
        points = np.zeros((len(guesses) + 1, len(members)))
        gradients = np.zeros_like(points[1:])
        points[0, : len(self._last.b)] = self._last.b
        for point, gradient, each in zip(points[1:], gradients, guesses, strict=True):
            point[: len(each.b)], gradient[: len(each.b)] = each.b, each.gradient
        term = self._penalties.take(members).at(lams[:, None])
        inside = np.abs(term.subgradient(points[1:], gradients)).max(axis=1)
        R, counts = np.array([each.r for each in guesses]), np.array([len(g.b) for g in guesses])
        findings = self._lookout.check(Stride(lams, points[1:], R, members, counts))
        losses = np.array([each.value for each in (self._last, *guesses)])
        violations = np.maximum(inside, findings.violations) / slacks
        batch = certified(self._model, members, term, points, losses, violations)
        return batch.take(range(self._count_bounded(batch, lams))), findings

    def _count_bounded(self, batch: Batch, lams: Vector) -> int:
        """Return how many answers come before one from which the slopes could run off."""
        if not self._may_run_off:
            return len(batch.b)
        model, whole, penalties = self._model, self._loss, self._penalties.take(batch.coordinates)
        loss = RowFidelity(whole.design.view(batch.coordinates), whole.bound, whole.offset)
        tolerance = model.settings.tol * model.divisor
        return Escape(model).count_bounded(
            lambda k: RegressionProblem(loss, penalties.at(lams[k]), tolerance, model),
            batch.b,
            self._closed,
        )


def _is_small(loss: RowFidelity) -> bool:
    """Say whether every coordinate should be a member from the start."""
    n = loss.design.n
    few, tall = min(_FEW, _SOME_ENTRIES / loss.column_cost), min(n, _FEW_ENTRIES / n)
    return loss.size <= max(_FEWEST, few, tall)


def _lookout_for(loss: RowFidelity, penalty: UnitPenalty, sweeps: int) -> Lookout:
    if isinstance(penalty.penalties.function, SortedNorm):
        return RankedLookout(loss.design, sweeps, penalty.penalties)
    design, overhead = loss.design, _SURVEY_OVERHEAD / (loss.column_cost * loss.size)
    if penalty.partition is None:
        limits = penalty.pieces.levels[:, 0].copy()
        if isinstance(design, Stacked):
            return Lookout(OutputPulls(design, sweeps, penalty.box), limits, overhead)
        return Lookout(Pulls(design, sweeps, penalty.box), limits, overhead)
    pulls = GroupPulls(design, sweeps, penalty)
    return Lookout(pulls, pulls.limits, overhead)
