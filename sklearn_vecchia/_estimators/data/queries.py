"""Read later rows as the training rows were read."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._compiled.jit import Floats
from ..._input.caller import warn_caller
from ..._input.suspicions import warn_of_changed_kind
from ..._input.tables.column import NUMBERS, Column, Kind, Reading
from ..._input.tables.levels import recoded, twins, unicode_note
from ..._input.tables.table import RawTable, Table, numbers_in
from .coverage import Coverage
from .reach import Reach

_is_part: ContextVar[bool] = ContextVar("is_part", default=False)


@contextmanager
def reading_parts() -> Iterator[None]:
    """Skip the checks that judge queries as a whole, which a map's margin might fail."""
    token = _is_part.set(True)
    try:
        yield
    finally:
        _is_part.reset(token)


@dataclass(frozen=True)
class QueryReader:
    """All that a model knows of its columns. It is small, so that it can go to workers."""

    names: list[str] | None
    kinds: list[Kind] | None  # None if the release that fitted did not note them
    groups: set[int]  # the columns that the kernel compares
    coverage: Coverage
    reach: Reach
    closed: dict[int, Floats]  # the levels of columns that may have no new one

    def queries(self, X: Any) -> Floats:
        """Read rows to predict at, and warn of those that the model cannot answer."""
        table = self.table(X)
        is_explained = self._check_rows(table)
        if not _is_part.get():
            self._check_whole(table, is_explained)
        return table.values

    def check_sample(self, X: Any) -> None:
        """Judge the queries that these stand for, which will then be read in parts."""
        with warnings.catch_warnings(action="ignore"):  # the parts will give these
            table = self.table(X)
            is_explained = self._check_rows(table)
        self._check_whole(table, is_explained)

    def table(self, X: Any) -> Table:
        """Give labels their codes from training, and list any new levels after the old."""
        table = self._recoded(self.as_given(X))
        for column, levels in self.closed.items():
            values, kind = table.values[:, column], table.kinds[column]
            if len(new := values[~np.isin(values, levels)]):
                level = kind[int(new[0])] if isinstance(kind, tuple) else new[0].item()
                raise ValueError(
                    f"{table.titles[column]} has the level {level!r}, which fit did not "
                    "see, so Coregion has no covariance for it. Fit again with rows of "
                    "that level."
                )
        return table

    def _recoded(self, table: Table) -> Table:
        if self.kinds is None or table.kinds == self.kinds:
            return table
        values, kinds = table.values.copy(), list(self.kinds)
        for column, title in enumerate(table.titles):
            fitted, given = self.kinds[column], table.kinds[column]
            if not isinstance(fitted, tuple):
                warn_of_changed_kind(fitted, given, title)
                continue
            reading = recoded(Reading(values[:, column], given), fitted, title)
            values[:, column], kinds[column] = reading
            if self._is_used(column):
                _warn_of_respellings(fitted, reading.kind, title)
        return Table(values, self.names, kinds)

    def as_given(self, X: Any) -> Table:
        """Read each column by its use in training, with the kinds that it now has."""
        return RawTable.of(X).read(self._read)._replace(names=self.names)

    def _read(self, position: int, column: Column) -> Reading:
        fitted = self.kinds[position] if self.kinds else NUMBERS
        if isinstance(fitted, tuple):
            return column.as_labels()
        return numbers_in(column, f"held {fitted} in fit, but now holds text")

    def _is_used(self, column: int) -> bool:
        return column in self.groups or column in self.coverage.roles.covariates

    def _check_rows(self, table: Table) -> bool:
        """Warn of single rows. Tell whether that explains any distance from the data."""
        for column, _, unseen in self._unseen_levels(table):
            if column in self.coverage.roles.covariates:
                warn_caller(
                    f"{table.titles[column]} is a covariate, and has {len(unseen)} "
                    f"level(s) that fit did not see, such as {unseen[0]!r}. Their effect "
                    "is taken to be 0, with no uncertainty. To give them a prior, use "
                    "the Categorical kernel."
                )
        return self.coverage.check(table.values)

    def _check_whole(self, table: Table, is_explained: bool) -> None:
        random_effects = self.groups - set(self.coverage.roles.covariates)
        for column, known, unseen in self._unseen_levels(table):
            if column in random_effects and table.values[:, column].min() >= len(known):
                warn_caller(
                    f"{table.titles[column]} has none of the levels of fit: it has "
                    f"{unseen[0]!r}, where fit had such as {known[0]!r}. So every row "
                    "gets the prior of a new group. Unless they are all new, spell them "
                    "as in fit."
                )
        if not is_explained:
            self.reach.check(table.values)

    def _unseen_levels(self, table: Table) -> Iterator[tuple[int, Kind, Kind]]:
        """Yield each column that has new levels, with its old levels and those."""
        for column, known in enumerate(self.kinds or ()):
            if isinstance(known, tuple) and (
                unseen := table.kinds[column][len(known) :]
            ):
                yield column, known, unseen


def _warn_of_respellings(known: tuple[str, ...], levels: Kind, title: str) -> None:
    if len(levels) == len(known):
        return
    old = set(known)
    for first, *_, last in twins(levels):
        if first in old and last not in old:
            warn_caller(
                f"{title} has {last!r}, where fit had {first!r}. Levels that differ by "
                "case or spaces count as new ones. Spell them as in fit."
                + unicode_note(first, last)
            )
            return
