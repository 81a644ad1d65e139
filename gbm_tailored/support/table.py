"""A small table that prints, shows in notebooks and exports, with no data-frame library required."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any

import narwhals as nw
import numpy as np


def format_cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


class Table:
    """Named columns of equal length. ``table["name"]`` gives a column as an array."""

    def __init__(self, columns: dict[str, Any]) -> None:
        self._columns = {name: np.asarray(values) for name, values in columns.items()}

    @classmethod
    def from_rows(cls, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
        rows = list(rows)
        return cls({name: [row[j] for row in rows] for j, name in enumerate(names)})

    @property
    def columns(self) -> list[str]:
        return list(self._columns)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name]

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def _rows(self) -> list[tuple[Any, ...]]:
        return list(zip(*(values.tolist() for values in self._columns.values()), strict=True))

    def to_frame(self, backend: str = "pandas") -> Any:
        """Return a "pandas", "polars" or "pyarrow" frame. That library must be installed."""
        return nw.from_dict(self._columns, backend=backend).to_native()  # type: ignore[arg-type]

    def to_records(self) -> list[dict[str, Any]]:
        """Return one dict for each row, fit for JSON: a value that is not finite becomes None."""
        rows = ([None if isinstance(v, float) and not math.isfinite(v) else v for v in r] for r in self._rows())
        return [dict(zip(self._columns, row, strict=True)) for row in rows]

    def __repr__(self) -> str:
        columns = []
        for name, values in self._columns.items():
            cells = [name, *map(format_cell, values.tolist())]
            pad = str.ljust if values.dtype.kind in "UO" else str.rjust
            width = max(map(len, cells))
            columns.append([pad(cell, width) for cell in cells])
        return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Iterable[Any]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(format_cell(c))}</{tag}>" for c in cells) + "</tr>"

        body = "".join(line("td", row) for row in self._rows())
        return f"<table><thead>{line('th', self._columns)}</thead><tbody>{body}</tbody></table>"
