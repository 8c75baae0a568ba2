"""The results of a comparison, as a table and as records."""

from __future__ import annotations

import html
from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import mode
from typing import TYPE_CHECKING, Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.parameters.base import Mu

from pymor_tl._base.pickling import HoldsModels
from pymor_tl._compare import plots
from pymor_tl._windows.public import PublicWindow

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = {'method': '', 'order': 'd', 'error': '.3e', 'lower_bound': '.3e', 'peak_error': '.3e', 'defect': '.1e',
            'stable': '', 'seconds': '.2f', 'note': ''}


@dataclass(frozen=True)
class Row(HoldsModels):
    """One method at one order. If it failed or was skipped, the figures are NaN and `note` says why."""

    method: str
    """The name of the method."""
    order: int
    """The order that was asked for."""
    error: float = np.nan
    """The windowed H2 error, by default relative to the norm of the full model."""
    lower_bound: float = np.nan
    """The error that no model with as many states as `rom` can beat, or else none of this order.

    It is NaN for samples, and with any weights but those of the ports.
    """
    defect: float = np.nan
    """The largest defect of :func:`optimality`."""
    stable: bool | None = None
    """Whether the reduced model is stable."""
    seconds: float = np.nan
    """The time that `reduce` took."""
    note: str = ''
    """The warnings, or why there is no result."""
    rom: LTIModel | None = field(default=None, repr=False)
    """The reduced model, if there is one."""
    peak_error: float = np.nan
    """The result of :func:`peak_error`, by default relative to the peak of the full model."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(HoldsModels):
    """The rows of :func:`compare`. It prints as a table, also in Jupyter, and can be iterated and indexed."""

    fom: LTIModel
    window: PublicWindow
    mu: Mu
    rows: list[Row]
    relative: bool = True
    """Whether the errors are relative to the full model."""

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __getitem__(self, index: int) -> Row:
        return self.rows[index]

    def records(self) -> list[dict[str, Any]]:
        """Return the rows as dicts of plain values, for `pandas.DataFrame`."""
        return [{name: getattr(row, name) for name in _FORMATS} for row in self]

    @property
    def roms(self) -> dict[tuple[str, int], LTIModel]:
        """The reduced models by method and order."""
        return {(row.method, row.order): row.rom for row in self if row.rom is not None}

    @property
    def _title(self) -> str:
        return f'{"Relative" if self.relative else "Absolute"} H2 errors on {self.window}'

    def _cells(self) -> list[list[str]]:
        return [[name.replace('_', ' ') for name in _FORMATS],
                *([_cell(value, _FORMATS[name]) for name, value in record.items()] for record in self.records())]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ['  '.join([method.ljust(widths[0]), *map(str.rjust, figures, widths[1:]), note]).rstrip()
                 for method, *figures, note in cells]
        return '\n'.join([self._title, *lines])

    def _repr_html_(self) -> str:
        header, *body = self._cells()
        lines = [''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in line)
                 for tag, line in [('th', header), *(('td', line) for line in body)]]
        return f'<table><caption>{self._title}</caption>{"".join(f"<tr>{line}</tr>" for line in lines)}</table>'

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the error against the order, with the lower bound. Return the axes."""
        errors: dict[str, dict[int, float]] = {}
        for row in self:
            errors.setdefault(row.method, {})[row.order] = row.error
        # A row with another number of states has another bound. The one for the order is the most common.
        bounds = {order: mode(row.lower_bound for row in self if row.order == order)
                  for order in {row.order for row in self}}
        return plots.plot_orders(errors, bounds, self.relative, ax)

    def plot_response(self, order: int | None = None, ax: Axes | None = None, entry: tuple[int, int] = (0, 0), *,
                      hertz: bool = False) -> Axes:
        """Plot the responses at one order, by default the last, as :func:`plot_response` does."""
        return plots.plot_response(self.fom, self._roms_of(order), self.window, ax, self.mu, entry, hertz=hertz)

    def plot_error(self, order: int | None = None, ax: Axes | None = None, *, hertz: bool = False) -> Axes:
        """Plot the errors at one order, by default the last, as :func:`plot_error` does."""
        return plots.plot_error(self.fom, self._roms_of(order), self.window, ax, self.mu, hertz=hertz)

    def _roms_of(self, order: int | None) -> dict[str, LTIModel | None]:
        order = self.rows[-1].order if order is None else order
        if not (roms := {row.method: row.rom for row in self if row.order == order}):
            raise ValueError(f'The order {order} is not among those compared, {sorted({row.order for row in self})}.')
        return roms


def _cell(value: Any, spec: str) -> str:
    if isinstance(value, bool):
        return 'yes' if value else 'no'
    return '-' if value is None or (isinstance(value, float) and np.isnan(value)) else format(value, spec)
