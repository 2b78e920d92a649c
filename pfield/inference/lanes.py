"""Lanes: many parameter vectors, each with its own event, advanced side by side."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Local(NamedTuple):
    """The objective around each lane's parameters.

    `information` is the negative Hessian. `scoring` stands in for it where it is not positive
    definite: it has only the first derivatives of the field, and each sensor's curvature is
    taken as positive.
    """

    value: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    scoring: np.ndarray

    @classmethod
    def zeros(cls, lanes: int, size: int) -> "Local":
        square = (lanes, size, size)
        return cls(np.zeros(lanes), np.zeros((lanes, size)), np.zeros(square), np.zeros(square))

    def take(self, lanes: np.ndarray | int) -> "Local":
        return Local(*(part[lanes] for part in self))

    def put(self, lanes: np.ndarray, other: "Local") -> None:
        for part, new in zip(self, other, strict=True):
            part[lanes] = new

    def add(self, lanes: slice, other: "Local") -> None:
        for part, more in zip(self, other, strict=True):
            part[lanes] += more


class Derivatives(NamedTuple):
    """Each row's log-likelihood, and its derivatives in the chain's inputs; rows come last."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


@dataclass(frozen=True, eq=False)
class Spans:
    """For each lane, a run of `count` rows of the data from `first` on."""

    first: np.ndarray
    count: np.ndarray

    @cached_property
    def ends(self) -> np.ndarray:
        return np.cumsum(self.count)

    @property
    def size(self) -> int:
        return int(self.ends[-1])

    @cached_property
    def rows(self) -> np.ndarray:
        """The runs, one after another."""
        return np.arange(self.size) + np.repeat(self.first + self.count - self.ends, self.count)

    def take(self, lanes: np.ndarray | slice) -> "Spans":
        return Spans(self.first[lanes], self.count[lanes])

    def packed(self) -> "Spans":
        """Where each lane's run lies within `rows`."""
        return Spans(self.ends - self.count, self.count)

    def reduce(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """One result a lane, from one value for each of `rows`."""
        return operation.reduceat(values, self.ends - self.count, axis=-1)

    def blocks(self, most_rows: int) -> Iterator[slice]:
        """Runs of lanes with about `most_rows` rows in all, and at least one lane."""
        cuts = np.flatnonzero(np.diff((self.ends - 1) // most_rows)) + 1
        for start, stop in zip([0, *cuts], [*cuts, len(self.count)], strict=True):
            yield slice(start, stop)
