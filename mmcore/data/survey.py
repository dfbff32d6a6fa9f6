"""The first look at Dask blocks, which finds what none of them can tell alone."""

from collections import Counter
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mmcore.data.labels import is_present
from mmcore.data.texts import Texts
from mmcore.data.vectors import as_codes, as_column, as_weights
from mmcore.io import MOST_LEVELS

# The most labels that y may have, where each is to be an output.
MOST_CLASSES = 10_000


class Survey(NamedTuple):
    """The range of y, the strata that have weight, and the contents of X's text columns."""

    witness: NDArray[Any]
    strata: frozenset[Any]
    texts: dict[str, Texts]

    def merge(self, later: Self, n_labels: int) -> Self:
        return type(self)(
            witness_of(np.concatenate([self.witness, later.witness]), n_labels),
            self.strata | later.strata,
            {name: own.merge(later.texts[name]) for name, own in self.texts.items()},
        )


def survey(columns: dict[str, Any], n_labels: int, numbered: tuple[int, Any]) -> Survey | None:
    """Look through one block, given the names and labels of the text columns."""
    number, (X, y, weights, _, strata, _) = numbered
    if (n := len(y)) == 0:
        return None
    try:
        witness = witness_of(as_column(y, "y", n, several=True), n_labels)
        present: list[Any] = []
        if strata is not None:
            levels, codes = as_codes(strata, "strata", n)
            present = [levels[code] for code in np.unique(codes[as_weights(weights, n) > 0])]
        texts = {
            name: _brief(name, Texts.of(name, X[label], f"block {number}, "))
            for name, label in columns.items()
        }
    except (TypeError, ValueError) as error:
        raise in_block(number, error) from None
    return Survey(witness, frozenset(present), texts)


def in_block(number: int, error: Exception) -> Exception:
    """Return a complaint about a block's rows, with the block's number."""
    return type(error)(f"in block {number}: {error}")


def witness_of(y: NDArray[Any], n_labels: int = 4) -> NDArray[Any]:
    """Return a few rows of y that show the range of each column, and up to so many labels."""
    if y.dtype.names:
        return y[np.unique([_extremes(y[name]) for name in y.dtype.names])]
    if y.ndim == 2:
        return y[np.unique([_extremes(column) for column in y.T])]
    if y.dtype.kind not in "biuf":
        labels = dict.fromkeys(label if is_present(label) else None for label in y.tolist())
        return np.array(list(labels)[:n_labels], object)
    values = np.unique(y)
    return values if len(values) <= n_labels else np.append(values[: n_labels - 1], values[-1])


def _extremes(column: NDArray[Any]) -> tuple[int, int]:
    try:
        return int(column.argmin()), int(column.argmax())
    except TypeError:  # These are not all numbers, as the block will say when it is read.
        return 0, 0


def _brief(name: str, texts: Texts) -> Texts:
    """Keep a column that has too many values to be coded from sending them all to the client."""
    if texts.is_categorical or len(texts.counts) <= MOST_LEVELS:
        return texts
    texts.levels(name)  # This refuses anything but numbers.
    kept = Counter(dict(islice(texts.counts.items(), MOST_LEVELS + 1)))
    return texts._replace(counts=kept, places={text: texts.places[text] for text in kept})
