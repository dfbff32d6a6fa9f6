"""The flags that spare slopes from the penalty."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from mmcore.cli.options import text
from mmcore.cli.structure import places_of


@dataclass
class Shrinking:
    unpenalised: Annotated[
        list[str] | None, text("--unpenalised", "A,B", "Always keep these, with no penalty.")
    ] = None
    relax: Annotated[
        str, text("--relax", "X[,X]", "The share of the unpenalised refit; several are tuned.")
    ] = "0"

    def shares(self, *, is_tuned: bool) -> float | list[float]:
        """Return `relax`."""
        try:
            shares = [float(share) for share in self.relax.split(",")]
        except ValueError:
            raise ValueError(
                f"--relax must be numbers from 0 to 1, such as 0,0.5,1; got {self.relax!r}"
            ) from None
        if len(shares) > 1 and not is_tuned:
            raise ValueError("--relax takes several values only in 'mmcore fit' with no --lam")
        return shares if len(shares) > 1 else shares[0]

    def factors(self, X: Any, names: Sequence[str] | None, given: Any) -> Any:
        """Return `penalty_factor`, given what the other flags made of it."""
        if not self.unpenalised:
            return given
        if given is not None:
            raise ValueError("--adaptive sets every factor, so it cannot go with --unpenalised")
        columns = list(X.columns if names is None else names)
        free = {place for listed in self.unpenalised for place in places_of(listed, columns)}
        return [float(place not in free) for place in range(len(columns))]
