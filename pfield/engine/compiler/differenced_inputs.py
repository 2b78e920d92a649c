"""The derivatives of a chain's inputs (its field and estimated settings) by finite differences."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfield.engine.batch import QuadraticModel, RowDerivatives, Spans, far_from_optimum
from pfield.engine.compiler.differences import Differences
from pfield.engine.compiler.model_graph import Data


@dataclass(frozen=True, eq=False)
class DifferencedInputs:
    """Implements `ChainInputs` by finite differences, for a `source` that has no derivatives.

    `source` needs only the methods `values` and `moved`. It is called only within `bounds`.

    If `is_exact` is false, it uses forward differences and the Gauss-Newton Hessian. That needs the
    fewest calls, and is good enough until a search is near its maximum.
    """

    source: Any
    bounds: tuple[np.ndarray, np.ndarray]
    is_exact: bool = True

    def values(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        return self.source.values(theta, spans)

    def _differences(self, theta: np.ndarray, spans: Spans) -> Differences:
        def function(points: np.ndarray) -> np.ndarray:
            return self.source.values(points, spans)

        return Differences(function, theta, spans, self.bounds, self.is_exact)

    def jacobian(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        return self._differences(theta, spans).jacobian()

    @far_from_optimum()
    def gradient(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> np.ndarray:
        return spans.reduce(np.einsum("ak,kai->ik", rows.score, self.jacobian(theta, spans))).T

    @far_from_optimum()
    def pull_back(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
        differences = self._differences(theta, spans)
        total = gauss_newton(differences.jacobian(), spans, rows)
        if self.is_exact and rows.score.any():
            for i, j, derivative in differences.second_derivatives():
                total.information[:, i, j] -= spans.reduce((rows.score * derivative).sum(axis=0))
                total.information[:, j, i] = total.information[:, i, j]
        return total

    def fused(self, rows: Any) -> None:
        return None

    def moved(self, rows: np.ndarray, columns: Data) -> "DifferencedInputs":
        return replace(self, source=self.source.moved(rows, columns))


def differenced_outside(inner: Any, wrap: Callable[[Any], Any]) -> Any:
    """Return `wrap(inner)`, where `wrap` builds one `ChainInputs` on top of another.

    If `inner` uses finite differences, its values are wrapped first and the result is differenced.
    That saves calls where the wrapper would ask for the derivatives of each row separately.
    """
    if isinstance(inner, DifferencedInputs):
        return replace(inner, source=wrap(inner.source))
    return wrap(inner)


def gauss_newton(jacobian: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
    """The log-likelihood and its derivatives at each parameter vector, by the chain rule.

    `jacobian` (row, input, parameter) holds the first derivatives of the inputs, which are the
    field and the estimated settings. Their second derivatives are left out of the Hessian. That is
    the Gauss-Newton approximation.
    """
    total = QuadraticModel.zeros(len(spans.count), jacobian.shape[-1])
    total.value[:] = spans.reduce(rows.value)
    total.gradient[:] = spans.reduce(np.einsum("ak,kai->ik", rows.score, jacobian)).T
    for member, (end, count) in enumerate(zip(spans.ends, spans.count, strict=True)):
        member_rows = slice(end - count, end)
        squares = squared_terms(jacobian[member_rows], rows.hessian[..., member_rows])
        total.information[member], total.scoring[member] = squares
    return total


def squared_terms(jacobian: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two Gauss-Newton matrices (parameter, parameter), each a sum over the rows.

    J is a row's `jacobian`: the derivatives of its field and estimated settings in the parameters.
    H is its `hessian`: the log-likelihood's second derivatives in the field and settings. The first
    matrix is the sum of -J' H J. The second, the scoring matrix, replaces -H by the absolute values
    of its diagonal, and so is positive semi-definite.
    """
    flat = jacobian.reshape(-1, jacobian.shape[-1])
    weighted = np.einsum("abk,kbj->kaj", hessian, jacobian).reshape(flat.shape)
    return -flat.T @ weighted, flat.T @ (np.abs(np.diagonal(hessian)).reshape(-1, 1) * flat)
