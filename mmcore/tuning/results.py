"""The outcome of a search over lam."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmcore.contracts import Matrix, Vector
from mmcore.engine import Immutable
from mmcore.results import Fit, Path, Summarised, table
from mmcore.tuning.scoring import familiar

RAN_OFF = "ran off"


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Immutable, Summarised):
    """A path on all rows, a score at each of its lams, and the fit that was chosen.

    Attributes:
        scores: Lower is better, and a lam that is passed over has inf. Under cross-validation it is
            the mean of `fold_scores`, each weighted by its test rows.
        fold_scores: Folds × lams: the score on each test fold, or None. Where
            a fold's fit ran off, it is that of the fold's last fit that did not.
        std_errors: Those of the cross-validation scores, or None.
        candidates: If several penalties, ratios or values of `relax` were searched, a `Tuning` for
            each. This one repeats that of the winner.
        scoring: The name of what cross-validation measured. Under "auc" and "concordance" the
            scores are 1 less that.
    """

    path: Path
    criterion: str
    scores: Vector
    fold_scores: Matrix | None = None
    std_errors: Vector | None = None
    candidates: tuple["Tuning", ...] = ()
    _passed_over: str = ""  # how many lams were, and why
    scoring: str = "loss"

    @property
    def best(self) -> Fit:
        """The path's fit at the chosen lam."""
        return self.path[self.index]

    @property
    def index(self) -> int:
        """The place of the chosen lam in the path."""
        return self._choice(self.criterion == "cv_1se")

    @property
    def best_min(self) -> Fit:
        """The fit with the least score, whatever the criterion."""
        return self.path[self._choice(False)]

    @property
    def best_1se(self) -> Fit:
        """The fit at the largest lam whose score is within one standard error of the least."""
        if self.std_errors is None:
            raise AttributeError(f"best_1se needs cross-validation, not {self.criterion!r}")
        return self.path[self._choice(True)]

    def predict(
        self,
        X: Any,
        offset: ArrayLike | None = None,
        kind: Literal["response", "linear", "class", "risk"] = "response",
    ) -> NDArray[Any]:
        """Predict each row by the `best` fit. See `Fit.predict`."""
        return self.best.predict(X, offset, kind)

    def summary(self, max_rows: int = 30) -> str:
        """Return how lam was chosen, and the summary of the chosen fit."""
        return "\n".join([*self._heading(), self.best.summary(max_rows)])

    def _heading(self) -> list[str]:
        folds = "" if self.fold_scores is None else f"{len(self.fold_scores)}-fold "
        error = "" if self.std_errors is None else f" (se {self.std_errors[self.index]:.2g})"
        lines = [
            f"lam chosen from {len(self.path)} by {folds}{self.criterion}, "
            f"with {self._score(self.index)}{error}"
        ]
        if self.std_errors is not None and len(self.path) > 1:
            is_least = self.criterion == "cv_1se"
            other = self._choice(not is_least)
            lines.append(
                f"{'cv' if is_least else 'cv_1se'} would choose lam {self.path.lams[other]:.4g}, "
                f"with {np.count_nonzero(self.path.coefs[other])} features and {self._score(other)}"
            )
        if skipped := np.count_nonzero(self.scores == np.inf):
            lines.append(f"{skipped} lams passed over: {self._passed_over or 'their fits failed'}")
        lines += filter(None, [self._edge()])
        if self.candidates:
            rows = [
                [
                    each.path._setup.describe_penalty(),
                    f"{each.best.lam:.4g}",
                    f"{familiar(self.scoring, each.scores.min())[1]:.6g}",
                ]
                for each in self.candidates
            ]
            name = familiar(self.scoring, self.scores)[0]
            best = "least score" if self.scoring == "loss" else f"best {name}"
            lines += ["", table(["candidate", "lam", best], rows), ""]
        return lines

    def _score(self, place: int) -> str:
        name, value = familiar(self.scoring, self.scores[place])
        return f"{'score' if self.scoring == 'loss' else name} {value:.6g}"

    def __repr__(self) -> str:
        return f"Tuning({self.criterion} over {len(self.path)} lams, best={self.best!r})"

    def _choice(self, within_one_se: bool) -> int:
        """Return the place of the largest lam whose score is as good as the best."""
        least = int(np.argmin(self.scores))
        margin = self.std_errors[least] if within_one_se and self.std_errors is not None else 0.0
        good = self.scores <= self.scores[least] + np.nan_to_num(margin)
        return int(np.argmax(np.where(good, self.path.lams, -1.0)))

    def _edge(self) -> str | None:
        """Say so if a better lam may lie outside the grid."""
        lams, best = self.path.lams, self.best
        if lams.min() < best.lam == lams.max() and best.coef[..., best._setup.factors[0] > 0].any():
            return "the choice is at the edge of the grid, its largest lam; try larger lams"
        if 0 < lams.min() == best.lam < lams.max():
            return "the choice is at the edge of the grid, its smallest lam; try smaller lams"
        below = self.scores[lams < best.lam]
        if RAN_OFF in self._passed_over and 2 * len(below) > len(lams) and np.isinf(below).all():
            return (
                f"lam {best.lam:.4g} was chosen only as the last that could be scored: below it "
                f"fits {RAN_OFF}, as they do when features separate y. The lasso, or a ridge part "
                "(l1_ratio < 1), has a fit at every lam"
            )
        return None
