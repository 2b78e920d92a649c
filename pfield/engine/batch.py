"""Batches: many parameter vectors, each with its own event, evaluated in one call.

An *event* is a group of rows of the data that is fitted separately from the others. A parameter
vector together with its event is called a *member* of the batch. The members may be the starting
values of one fit, the events of one table, the grid points of a profile likelihood, or particles.
The parameters of a batch, `theta`, are shaped (member, parameter).

Events differ in length. So an array with a value for each row lists the first member's rows, then
the second's, and so on, along one axis. `Spans` records which rows belong to which member.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


class QuadraticModel(NamedTuple):
    """The second-order Taylor expansion of an objective, for each parameter vector of a batch.

    `value` is shaped (batch,), `gradient` is (batch, parameter), and the two matrices are
    (batch, parameter, parameter).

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
        """Concatenate the results of several batches into one."""
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, members: np.ndarray | int) -> "QuadraticModel":
        return QuadraticModel(*(part[members] for part in self))

    def put(self, members: np.ndarray, other: "QuadraticModel") -> None:
        """Overwrite the given members of the batch with `other`, in place."""
        for part, new in zip(self, other, strict=True):
            part[members] = new

    def add(self, members: slice, other: "QuadraticModel") -> None:
        """Add `other` to the given members of the batch, in place."""
        for part, more in zip(self, other, strict=True):
            part[members] += more


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood, and its derivatives with respect to the chain's inputs.

    The chain is the sensor's noise, quantizer and channel. Its inputs are the field and any
    estimated settings, such as the noise's sigma. `value` is shaped (row,), the first derivatives
    `score` are (input, row), and `hessian` is (input, input, row).
    """

    value: np.ndarray
    score: np.ndarray
    hessian: np.ndarray


def concatenated(parts: Sequence[RowDerivatives]) -> RowDerivatives:
    """Join the results for several blocks of rows into one."""
    return RowDerivatives(*(np.concatenate(same, axis=-1) for same in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Spans:
    """Which rows of the data each member of a batch, that is, each parameter vector, is applied to.

    Member i uses `count[i]` consecutive rows, starting at row `first[i]`. Several members may use
    the same rows, as the starting values of one fit do.
    """

    first: np.ndarray
    count: np.ndarray

    @cached_property
    def ends(self) -> np.ndarray:
        """For each member of the batch, the index in `rows` just after its last row."""
        return self.count.cumsum()

    @property
    def size(self) -> int:
        """The number of rows in the whole batch. A row counts once for each member that uses it."""
        return int(self.ends[-1])

    @cached_property
    def rows(self) -> np.ndarray:
        """The data rows of the batch's first member, then those of its second, and so on."""
        return np.arange(self.size) + (self.first + self.count - self.ends).repeat(self.count)

    @cached_property
    def members(self) -> np.ndarray:
        """For each entry of `rows`, the number of the batch member that it belongs to."""
        return np.arange(len(self.count)).repeat(self.count)

    def take(self, members: np.ndarray | slice) -> "Spans":
        return Spans(self.first[members], self.count[members])

    def packed(self) -> "Spans":
        """The same batch, for a copy of the data that has been rearranged as `data[self.rows]`."""
        return Spans(self.ends - self.count, self.count)

    def reduce(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Sum `values` over the rows of each batch member, or apply another `operation`.

        The last axis of `values` has an entry for each entry of `rows`. The last axis of the result
        has an entry for each member.
        """
        return operation.reduceat(values, self.ends - self.count, axis=-1)

    def blocks(self, most_rows: int) -> Iterator[slice]:
        """Split the batch's parameter vectors into slices that use about `most_rows` rows each."""
        if self.size <= most_rows:
            yield slice(0, len(self.count))
            return
        cuts = np.flatnonzero(np.diff((self.ends - 1) // most_rows)) + 1
        for start, stop in zip([0, *cuts], [*cuts, len(self.count)], strict=True):
            yield slice(start, stop)


def far_from_optimum() -> np.errstate:
    """Silence floating-point warnings, for a batch that may hold absurd parameter values.

    A result that overflows or is undefined comes out as inf or NaN. The caller must discard it.
    """
    return np.errstate(divide="ignore", over="ignore", invalid="ignore")
