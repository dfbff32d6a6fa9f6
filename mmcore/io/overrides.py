"""What the user, or a model, has said of a file."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Overrides:
    """Whatever is None is guessed."""

    format: str | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    keep_index: bool = False
    keep_totals: bool = False

    labels: Mapping[str, Collection[str]] = field(default_factory=dict)
    """Columns of labels, which stay as written, each with the levels that it is known to have."""

    def levels_of(self, name: str) -> Sequence[str] | None:
        """Return the known levels of a column of labels, named in any case; or else None."""
        key = name.casefold() if self.labels else ""
        found = [levels for each, levels in self.labels.items() if each.casefold() == key]
        return [level for levels in found for level in levels] if found else None
