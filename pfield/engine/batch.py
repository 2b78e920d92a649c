"""Batches: many parameter vectors, each with its own event, evaluated in one call.

Each pair of a parameter vector and an event is called a member of the batch. Starting values, the
events of a table, the points of a profile and particles are all evaluated as members.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


class QuadraticModel(NamedTuple):
    """The second-order expansion of an objective at each member's parameters.

    `information` is the negative Hessian. `scoring` is its Gauss-Newton approximation, which is
    always positive semi-definite: it uses only the first derivatives of the field, and the absolute
    value of each row's second derivative.
    """

    value: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    scoring: np.ndarray

    @classmethod
    def zeros(cls, members: int, size: int) -> "QuadraticModel":
        square = (members, size, size)
        return cls(np.zeros(members), np.zeros((members, size)), np.zeros(square), np.zeros(square))

    @classmethod
    def joined(cls, parts: Sequence["QuadraticModel"]) -> "QuadraticModel":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, members: np.ndarray | int) -> "QuadraticModel":
        return QuadraticModel(*(part[members] for part in self))

    def put(self, members: np.ndarray, other: "QuadraticModel") -> None:
        for part, new in zip(self, other, strict=True):
            part[members] = new

    def add(self, members: slice, other: "QuadraticModel") -> None:
        for part, more in zip(self, other, strict=True):
            part[members] += more


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood, and its derivatives with respect to the chain's inputs.

    The last axis of each array runs over the rows.
    """

    value: np.ndarray
    score: np.ndarray
    hessian: np.ndarray


def concatenated(parts: Sequence[RowDerivatives]) -> RowDerivatives:
    return RowDerivatives(*(np.concatenate(same, axis=-1) for same in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Spans:
    """The rows of the data that each member uses: `count` consecutive rows, starting at `first`."""

    first: np.ndarray
    count: np.ndarray

    @cached_property
    def ends(self) -> np.ndarray:
        return self.count.cumsum()

    @property
    def size(self) -> int:
        return int(self.ends[-1])

    @cached_property
    def rows(self) -> np.ndarray:
        """The row numbers of all the members, concatenated."""
        return np.arange(self.size) + (self.first + self.count - self.ends).repeat(self.count)

    @cached_property
    def members(self) -> np.ndarray:
        """For each entry of `rows`, the member that it belongs to."""
        return np.arange(len(self.count)).repeat(self.count)

    def take(self, members: np.ndarray | slice) -> "Spans":
        return Spans(self.first[members], self.count[members])

    def packed(self) -> "Spans":
        """Spans that index into `rows` itself, where the members follow each other without gaps."""
        return Spans(self.ends - self.count, self.count)

    def reduce(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Sum or otherwise reduce each member's values, given a value for each entry of `rows`."""
        return operation.reduceat(values, self.ends - self.count, axis=-1)

    def blocks(self, most_rows: int) -> Iterator[slice]:
        """Slices of the members, each with about `most_rows` rows and at least one member."""
        if self.size <= most_rows:
            yield slice(0, len(self.count))
            return
        cuts = np.flatnonzero(np.diff((self.ends - 1) // most_rows)) + 1
        for start, stop in zip([0, *cuts], [*cuts, len(self.count)], strict=True):
            yield slice(start, stop)


def far_from_optimum() -> np.errstate:
    """Silence floating-point warnings, for a batch in which some members may be far off.

    Members that overflow or are undefined come out as inf or NaN. The caller must discard them.
    """
    return np.errstate(divide="ignore", over="ignore", invalid="ignore")
