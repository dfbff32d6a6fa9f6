"""Sure independence screening (Fan and Lv), and its iterated form (Fan, Samworth and Wu)."""

import math
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import CoupledLoss, Indices
from mmcore.data import check_count, require_memory, with_features
from mmcore.engine import Immutable
from mmcore.model import Model, Settings
from mmcore.registry import get_loss
from mmcore.regression import takes_options
from mmcore.results import Fit, Summarised
from mmcore.tuning.marginal import marginal_gains
from mmcore.tuning.options import TuneOptions
from mmcore.tuning.results import Tuning
from mmcore.tuning.search import check_search, warn_about

_MOST_ROUNDS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Screening(Immutable, Summarised):
    """The columns that passed, in rising order, and the `tuning` on them, given on all columns."""

    selected: Indices
    tuning: Tuning
    n_rounds: int

    @property
    def best(self) -> Fit:
        """The tuned fit. Its non-zero coefficients are among the `selected`."""
        return self.tuning.best

    def summary(self, max_rows: int = 30) -> str:
        """Return what was screened, and the summary of the tuning."""
        return f"{self._heading()}\n{self.tuning.summary(max_rows)}"

    def _heading(self) -> str:
        rounds = f"{self.n_rounds} round{'s' * (self.n_rounds > 1)}"
        return f"screened {len(self.best.coef)} features down to {len(self.selected)} in {rounds}"

    def __repr__(self) -> str:
        return f"Screening({len(self.selected)} selected, best={self.best!r})"


@takes_options
def screen(
    X: Any,
    y: ArrayLike,
    *,
    size: int | None = None,
    iterate: bool = True,
    **options: Unpack[TuneOptions],
) -> Screening:
    """Keep the `size` features that lower the loss most one at a time, and `tune` on those.

    Iterated screening first keeps two thirds of `size`. It then refills the places that the tuned
    fit leaves empty, with the features that add most to those that it chose, until that changes
    nothing. So it finds features that matter only jointly. Features with a `penalty_factor` of 0
    are always kept, and do not count. So are those whose bounds exclude 0. A group is kept or
    dropped whole, by its gain for each feature. Scores are optimistic, since every row helped to
    screen.

    Args:
        size: By default ⌊n/(4·log n)⌋ for survival data, and ⌊n/log n⌋ for the rest.
    """
    if isinstance(loss := get_loss(options["loss"]), CoupledLoss) or loss._estimates:
        require_memory(X, "screen, with a loss that ties rows together,", "use tune, or ")
    source, search = check_search(X, y, options)
    if any(each.is_coupled for each in search.candidates):
        raise ValueError("screen would change what a coupled penalty acts on; use tune")
    if source.schema.outputs is not None:
        raise ValueError(
            "screen takes one output; for several, use tune, whose working sets cope with wide data"
        )
    with np.errstate(all="ignore"):
        model = Model.of(source, search.candidates[0])
        if size is None:
            n = max(model.data.n_rows, 2)
            size = max(
                1, int(n / (math.log(n) * (4 if source.sample().local().y.ndim == 2 else 1)))
            )
        # All of these are coordinates of the model, the intercept included.
        free = _whole(model, np.union1d(np.arange(model.n_free), np.flatnonzero(model.origin)))
        size = min(check_count(size, "size"), model.size - len(free))
        kept, seen, room = free, set(), max(1, 2 * size // 3) if iterate else size
        for n_rounds in range(1, _MOST_ROUNDS + 1):
            ranked = np.argsort(-marginal_gains(model, kept), kind="stable")
            fresh = ranked[~np.isin(ranked, kept)]
            passed = np.union1d(kept, _first(model, fresh, room + len(free) - len(kept)))
            columns = np.sort(model.coordinates.columns.source[passed[model.lead :]])
            if len(columns) == 0:
                raise ValueError("every column of X is constant or left out; nothing to screen")
            candidates = [_narrowed(each, columns) for each in search.candidates]
            tuning, folds = replace(search, candidates=candidates).run(
                with_features(source, columns), model.settings.n_choices
            )
            chosen = np.isin(
                model.coordinates.columns.source[passed], columns[tuning.best.coef != 0]
            )
            kept, room = _whole(model, np.union1d(free, passed[chosen])), size
            seen.add(tuple(kept))
            is_full = len(kept) - len(free) >= size
            if not iterate or is_full or len(seen) < n_rounds:
                break
    tuning = _widened(tuning, columns, model)
    warn_about(tuning, folds)
    return Screening(columns, tuning, n_rounds)


def _whole(model: Model, coordinates: Indices) -> Indices:
    partition = model.coordinates.partition
    return coordinates if partition is None else partition.whole(coordinates)


def _first(model: Model, ranked: Indices, room: int) -> Indices:
    """Return the best coordinates that there is room for: whole groups, and at least one."""
    if (partition := model.coordinates.partition) is None or room <= 0:
        return ranked[: max(room, 0)]
    owners = partition.owner[ranked]
    groups = owners[np.sort(np.unique(owners, return_index=True)[1])]
    count = np.searchsorted(partition.counts[groups].cumsum(), room, "right")
    return partition.members(groups[: max(count, 1)])


def _narrowed(settings: Settings, columns: Indices) -> Settings:
    init = settings.init and (settings.init[0], settings.init[1][columns])
    return replace(
        settings,
        penalty_factor=settings.penalty_factor[columns],
        init=init,
        grouping=settings.grouping and settings.grouping.take(columns),
        bounds=None if settings.bounds is None else settings.bounds[:, columns],
    )


def _widened(tuning: Tuning, columns: Indices, model: Model) -> Tuning:
    path, p = tuning.path, model.data.schema.n_features
    coefs, factors = np.zeros((len(path), p)), np.zeros((3, p))
    coefs[:, columns], factors[:, columns] = path.coefs, path._setup.factors
    means = None if path._setup.means is None else model.coordinates.means
    setup = replace(path._setup, schema=model.data.schema, factors=factors, means=means)
    setup = replace(setup, grouping=model.settings.grouping, bounds=model.settings.bounds)
    excluded = np.flatnonzero(np.isinf(model.settings.penalty_factor))
    setup = replace(setup, excluded=tuple(excluded.tolist()))
    others = tuple(_widened(each, columns, model) for each in tuning.candidates)
    return replace(tuning, path=replace(path, coefs=coefs, _setup=setup), candidates=others)
