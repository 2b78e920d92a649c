"""The log-likelihood of one event with shared errors, and its derivatives, for a batch.

Expectation propagation (EP) replaces each row's likelihood by a normal factor, its *site*. At EP's
fixed point, the gradient does not involve derivatives of the sites. For the field's parameters, the
Hessian is that of generalised least squares (GLS), with the sites as normal observations. For a
parameter that enters a setting, such as a sigma or a correlation length, it is a finite difference
of gradients.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfield.engine.batch import QuadraticModel, RowDerivatives, Spans
from pfield.engine.compiler.chain_inputs import ChainInputs
from pfield.engine.likelihood.independent import IndependentRows
from pfield.engine.likelihood.shared.covariance import Covariance, Layout, Term
from pfield.engine.likelihood.shared.propagation import (
    TOLERANCE,
    Conditionals,
    Propagation,
    Readings,
    Sites,
    Sweep,
)
from pfield.engine.likelihood.shared.tilted import TiltedLikelihood
from pfield.engine.matrices import made_positive

# A finite-difference step in a parameter changes no setting by more than this fraction of itself.
_STEP = 1e-5
# A parameter is taken to enter no setting if moving it by one standard error changes every setting
# by less than this fraction.
_CANCELLED = 1e-9
# The Hessian for standard errors uses finite differences of _FINE_STEP times each parameter's
# standard error with the others fixed. EP is then run to a tolerance far below that step.
_FINE_STEP, _FINE_TOLERANCE = 1e-3, 1e-8
# With multiplicative noise, a field below this is raised to it, so that its logarithm is finite.
_LEAST_FIELD = 1e-100


@dataclass(frozen=True, eq=False)
class SharedInputs:
    """The shared errors' correlation terms, and their settings at every row of every event.

    A setting is a sigma or a correlation length, with a key such as "correlation.0.sigma". `known`
    has the values of the fixed ones. `varying` names the estimated ones, which `inputs` computes.
    """

    terms: Sequence[Term]
    # The data columns that the settings depend on.
    columns: Sequence[np.ndarray]
    known: Mapping[str, np.ndarray]
    varying: Sequence[str]
    inputs: ChainInputs | None

    def values(self, theta: np.ndarray, spans: Spans) -> dict[str, np.ndarray]:
        """Every setting, known or estimated, at the rows of `spans`."""
        estimated = () if self.inputs is None else self.inputs.values(theta, spans)
        known = {key: value[spans.rows] for key, value in self.known.items()}
        return known | dict(zip(self.varying, estimated, strict=True))


class SharedEvent:
    """One event with shared errors, at a batch of parameter vectors.

    Arrays are shaped (member, row), after any axis for the field and settings. Expectation
    propagation runs when `sweep` is first read, starting from the prior. `started_at` returns a
    copy that starts from a better guess.
    """

    def __init__(
        self,
        chain: IndependentRows,
        tilted: TiltedLikelihood,
        shared: SharedInputs,
        layout: Layout,
        theta: np.ndarray,
        spans: Spans,
        reading_rows: np.ndarray | None = None,
    ) -> None:
        """`reading_rows` says which of `tilted`'s readings to use, if not the rows of `spans`."""
        self._chain, self._tilted, self._shared, self.layout = chain, tilted, shared, layout
        self.theta, self._spans = theta, spans
        self._is_multiplicative = tilted.pointwise.stages.noise.is_multiplicative
        self.shape = len(theta), int(spans.count[0])
        # If the readings are taken before the quantizer or the channel, their likelihood does not
        # use the settings of those later stages, so leave them out.
        kept = [chain.pointwise.varying.index(key) for key in tilted.pointwise.varying]
        values = chain.inputs.values(theta, spans)[kept].reshape(-1, *self.shape)
        self._settings = {k: v.reshape(self.shape) for k, v in shared.values(theta, spans).items()}
        self._sigmas, self._lengths = [], []
        for index in range(len(shared.terms)):
            sigma = self._settings[f"correlation.{index}.sigma"][:, layout.row_of_slot]
            length = self._settings.get(f"correlation.{index}.length")
            is_valid = (sigma >= 0).all(axis=1)
            if length is not None:
                is_valid &= length[:, 0] > 0
            values[0, ~is_valid] = np.nan
            self._sigmas.append(sigma * layout.is_used)
            self._lengths.append(None if length is None else np.where(is_valid, length[:, 0], 1))
        self.readings = Readings(
            tilted, values, spans.rows if reading_rows is None else reading_rows
        )

    def _at(self, theta: np.ndarray) -> "SharedEvent":
        """The same event at other parameters."""
        parts = self._chain, self._tilted, self._shared, self.layout
        return SharedEvent(*parts, theta, self._spans, self.readings.rows)

    def with_reading_rows(self, rows: np.ndarray) -> "SharedEvent":
        """The same event with other readings, which are the given `rows` of its likelihood."""
        parts = self._chain, self._tilted, self._shared, self.layout
        return SharedEvent(*parts, self.theta, self._spans, rows)

    @cached_property
    def _correlations(self) -> list[Covariance]:
        return [self.layout.correlation(*term) for term in enumerate(self._lengths)]

    @cached_property
    def propagation(self) -> Propagation:
        prior = self.layout.covariance(self._correlations, self._sigmas)
        return Propagation(self.layout, prior, self.readings)

    @cached_property
    def sweep(self) -> Sweep:
        """The last pass of expectation propagation, which holds its converged results."""
        return self.propagation.settle(TOLERANCE, None)

    def _with_sweep(self, sweep: Sweep) -> "SharedEvent":
        """A copy with this sweep. Nothing that depends on the sweep may have been cached yet."""
        other = copy.copy(self)
        other.sweep = sweep
        return other

    def started_at(
        self, cavities: tuple[np.ndarray, np.ndarray], tolerance: float
    ) -> "SharedEvent":
        """A copy solved to `tolerance`, from a guess at each row's error given the other rows.

        `cavities` is that guess, as a mean and a variance.
        """
        return self._with_sweep(self.propagation.settle(tolerance, cavities))

    @property
    def conditionals(self) -> Conditionals:
        sweep = self.sweep
        return Conditionals(sweep.loglik, sweep.tilted.value, sweep.mean, sweep.variance)

    @property
    def cavities(self) -> tuple[np.ndarray, ...]:
        """Each row's inputs and number, and the mean and variance of its error given the others.

        These are the arguments with which `TiltedLikelihood` conditions each row on the other rows.
        """
        return self.readings.arguments(self.sweep.mean, self.sweep.variance)

    def covariance_ratio(self, other: "SharedEvent") -> np.ndarray:
        """For each parameter vector, the errors' prior covariance as a multiple of `other`'s.

        It is NaN where the two are not proportional.
        """
        if not self._shared.varying:
            return np.ones(len(self.theta))
        sigma, [theirs] = np.hstack(self._sigmas), np.hstack(other._sigmas)
        ratio = sigma @ theirs / (theirs @ theirs)
        is_multiple = (np.abs(sigma - ratio[:, None] * theirs) <= 1e-12 * sigma).all(axis=1)
        for length, their_length in zip(self._lengths, other._lengths, strict=True):
            if length is not None:
                is_multiple &= length == their_length
        return np.where(is_multiple, ratio**2, np.nan)

    def _linked(self, field: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(field, _LEAST_FIELD)) if self._is_multiplicative else field

    @property
    def linked_field(self) -> np.ndarray:
        """The field, or its logarithm for multiplicative noise. The errors are added to this."""
        return self._linked(self.readings.values[0])

    def _link_slope(self, field: np.ndarray) -> np.ndarray:
        """The derivative of `linked_field` with respect to the field."""
        return (
            np.where(field > _LEAST_FIELD, 1 / field, 0)
            if self._is_multiplicative
            else np.ones_like(field)
        )

    @cached_property
    def _jacobian(self) -> np.ndarray:
        """The derivatives of `linked_field` and the settings: (member, row, input, parameter).

        The inputs are the field, the chain's estimated settings, and then those of the shared
        errors.
        """
        sources = [self._chain.inputs, *filter(None, [self._shared.inputs])]
        parts = [inputs.jacobian(self.theta, self._spans) for inputs in sources]
        jacobian = np.concatenate(parts, axis=1).reshape(*self.shape, -1, self.theta.shape[1])
        jacobian[:, :, 0] *= self._link_slope(self.readings.values[0])[..., None]
        return jacobian

    @cached_property
    def _scores(self) -> np.ndarray:
        """The log-likelihood's derivative for each input of `_jacobian`: (input, member, row)."""
        sweep, layout = self.sweep, self.layout
        by_input = dict(zip(self._tilted.pointwise.varying, sweep.tilted.score, strict=True))
        by_input["field"], zeros = sweep.tilted.first, np.zeros(self.shape)
        scores = [by_input.get(key, zeros) for key in self._chain.pointwise.varying]
        pooled = layout.pooled(sweep.tilted.first)
        for key in self._shared.varying:
            index = int(key.split(".")[1])
            sigma, length = self._sigmas[index], self._lengths[index]

            if key.endswith("sigma"):
                by_node = sweep.posterior.scale_score(self._correlations[index], sigma, pooled)
            else:
                assert length is not None
                # `scale_score` is linear in the correlation matrix, so applying it to that matrix's
                # derivative gives the derivative in log(length). It counts each pair of errors
                # twice, so the total is halved.
                parts = layout.length_derivative(index, self._correlations[index], length)
                total = sum(
                    w * sweep.posterior.scale_score(part, sigma, pooled) for part, w in parts
                )
                by_node = sigma * total / (2 * length[:, None])
            scores.append(zeros.copy())
            scores[-1][:, layout.row_of_slot[layout.is_used]] = by_node[:, layout.is_used]
        return np.array(scores)

    @cached_property
    def row_gradients(self) -> np.ndarray:
        """The log-likelihood's gradient, split into a term for each row: (member, row, parameter).

        Where several rows have the same error, the terms for that error's settings go to the first.
        """
        return np.einsum("alk,lkai->lki", self._scores, self._jacobian)

    def weighted(self, columns: np.ndarray) -> np.ndarray:
        """Multiply `columns` (member, row, column) by generalised least squares' weight matrix.

        That matrix is A = (K + T^-1)^-1, where K is the errors' covariance and T holds the
        precisions of EP's normal approximations to the rows.
        """
        layout, precision = self.layout, self.sweep.sites.precision[..., None]
        explained = self.sweep.posterior.times(layout.pooled(precision * columns))
        return precision * (columns - explained[:, layout.slot_of_row])

    @cached_property
    def field_information(self) -> tuple[np.ndarray, np.ndarray]:
        """The field's Jacobian J, and A J, where A is the matrix that `weighted` multiplies by.

        Both are shaped (member, row, parameter). J' A J is the information that comes through the
        field.
        """
        return self._jacobian[:, :, 0], self.weighted(self._jacobian[:, :, 0])

    def _difference_steps(self) -> np.ndarray:
        """The finite-difference step (member, parameter); inf for a parameter in no setting."""
        sizes = list(np.abs(self.readings.values[1:]))
        sizes += [np.ones(self.shape)] * (len(self._chain.pointwise.varying) - 1 - len(sizes))
        # A sigma near zero gives no scale for the step, so use at least 1% of the noise's.
        least = 0.01 / np.sqrt(np.abs(self.sweep.sites.precision).mean(axis=1, keepdims=True))
        for key in self._shared.varying:
            size = self._settings[key]
            sizes.append(np.fmax(size, least) if key.endswith("sigma") else size)
        relative = (
            np.abs(self._jacobian[:, :, 1:])
            / np.reshape(sizes, (-1, *self.shape)).transpose(1, 2, 0)[..., None]
        )
        # The largest relative change in any setting, per unit of each parameter.
        rate = np.nan_to_num(relative).max(axis=(1, 2), initial=0)
        # A parameter can cancel from a setting, as a background does from `field - background`. The
        # rate is then only rounding error, and is treated as zero.
        inverse_error = np.sqrt(np.abs(np.einsum("lki,lki->li", *self.field_information)))
        return _STEP / np.where(rate < _CANCELLED * inverse_error, 0, rate)

    def _field_curvature(
        self, theta: np.ndarray, spans: Spans, field: np.ndarray, score: np.ndarray
    ) -> np.ndarray:
        """The part of the observed information that comes from the field's second derivatives."""
        count, slope = len(self._chain.pointwise.varying), self._link_slope(field).ravel()
        first, second = np.zeros((count, slope.size)), np.zeros((count, count, slope.size))
        first[0] = score.ravel() * slope
        if self._is_multiplicative:
            second[0, 0] = -first[0] * slope
        return self._chain.inputs.pull_back(
            theta, spans, RowDerivatives(first[0], first, second)
        ).information

    def _nearby(self, theta: np.ndarray) -> "SharedEvent":
        """The event at nearby parameters, for a finite difference, after one or two EP steps."""
        other, sweep = self._at(theta), self.sweep
        update = sweep.update
        if not np.array_equal(other.readings.values, self.readings.values):
            update = other.readings.matched(sweep.mean, sweep.variance)[1]
        # EP had not converged exactly at the original parameters. Give the rows' new normal
        # approximations the same small error, so that it cancels in the finite difference.
        lag = np.subtract(sweep.sites, sweep.update)
        moved = other.propagation.sweep(Sites(*(update + lag)))
        if self._shared.varying and not self._tilted.pointwise.stages.delivers_normal_readings:
            # A change in the errors' prior changes what the other rows imply about each row, so the
            # rows' normal approximations need a second update.
            moved = other.propagation.sweep(Sites(*(moved.update + lag)))
        return other._with_sweep(moved)

    @cached_property
    def quadratic(self) -> QuadraticModel:
        return self.quadratic_model()

    def quadratic_model(self, *, field_curvature: bool = True) -> QuadraticModel:
        """The log-likelihood and its first two derivatives in the parameters.

        Without `field_curvature`, the Hessian omits the term with the field's second derivatives,
        whose expectation is zero.
        """
        gradient, (jacobian, weighted) = self.row_gradients.sum(axis=1), self.field_information
        information = jacobian.mT @ weighted
        scoring = made_positive(information)
        if field_curvature:
            information += self._field_curvature(
                self.theta, self._spans, self.readings.values[0], self.sweep.tilted.first
            )

        # For each parameter that enters a setting, difference the gradient to get its row and
        # column.
        steps = self._difference_steps()
        for index in np.flatnonzero(np.isfinite(steps).any(axis=0)):
            step, theta = np.nan_to_num(steps[:, index], posinf=_STEP), self.theta.copy()
            theta[:, index] += step
            change = gradient - self._nearby(theta).row_gradients.sum(axis=1)
            information[:, index] = information[:, :, index] = change / step[:, None]
        # The scoring matrix must be positive semi-definite. For the settings it therefore uses the
        # sum of the outer products of the rows' scores, which has the same null space as the
        # information. That sum is rescaled to match the information's diagonal.
        by_row = np.einsum("alk,lkai->lki", self._scores[1:], self._jacobian[:, :, 1:])
        outer = by_row.mT @ by_row
        present, wanted = (np.diagonal(m, axis1=1, axis2=2) for m in (outer, information - scoring))
        scale = np.sqrt(np.where(present > 0, np.maximum(np.abs(wanted) / present, 0.1), 0))
        scoring += outer * scale[:, None] * scale[..., None]
        return QuadraticModel(
            self.sweep.loglik, gradient, (information + information.mT) / 2, scoring
        )

    def observed_information(self) -> np.ndarray:
        """The observed information by finite differences, with EP run to convergence at each step.

        It is more accurate than that of `quadratic_model`, which matters near a ridge of the
        likelihood.
        """
        cavities = self.sweep.mean, self.sweep.variance
        here = self._at(self.theta).started_at(cavities, _FINE_TOLERANCE)
        cavities = here.sweep.mean, here.sweep.variance
        quadratic, gradient = self.quadratic, here.row_gradients.sum(axis=1)
        deviations = np.diagonal(quadratic.scoring, axis1=1, axis2=2) ** -0.5
        steps = np.nan_to_num(
            np.fmin(_FINE_STEP * deviations, 30 * self._difference_steps()), posinf=_STEP
        )
        changes = []
        for index, unit in enumerate(np.eye(self.theta.shape[1])):
            moved = self._at(self.theta + steps * unit).started_at(cavities, _FINE_TOLERANCE)
            changes.append((gradient - moved.row_gradients.sum(axis=1)) / steps[:, [index]])
        information = np.stack(changes, axis=1)
        is_good = np.isfinite(information).all(axis=(1, 2)) & (here.sweep.change < _FINE_TOLERANCE)
        return np.where(
            is_good[:, None, None], (information + information.mT) / 2, quadratic.information
        )

    def drawn_errors(self, rng: np.random.Generator) -> np.ndarray:
        """Draw each row's shared error from the prior, shaped (member, row)."""
        return self.propagation.prior.draw(rng)[:, self.layout.slot_of_row]

    def least_squares(self) -> Callable[[np.ndarray], QuadraticModel]:
        """A function of `theta` that quickly approximates the log-likelihood and derivatives.

        It keeps EP's normal approximation of each row as it is at this event's first parameter
        vector. What remains is generalised least squares, so one factorisation serves for any
        values of the field's parameters.
        """
        sweep, layout, inputs = self.sweep, self.layout, self._chain.inputs
        precision, score = sweep.sites.precision[0, :, None, None], sweep.tilted.first[0]
        first_field = self.linked_field[0]

        def quadratic_model(theta: np.ndarray) -> QuadraticModel:
            spans = self._spans.take(np.zeros(len(theta), int))
            field = inputs.values(theta, spans)[0].reshape(len(theta), -1)
            jacobian = inputs.jacobian(theta, spans)[:, 0].reshape(*field.shape, -1)
            field_change = self._linked(field) - first_field
            if self._is_multiplicative:
                field = np.maximum(field, _LEAST_FIELD)
                jacobian = jacobian / field[..., None]
            columns = np.dstack([field_change, jacobian]).swapaxes(0, 1)
            pooled = layout.pooled((precision * columns).reshape(1, len(columns), -1))
            explained = sweep.posterior.times(pooled)[0, layout.slot_of_row].reshape(columns.shape)
            weighted = (precision * (columns - explained)).swapaxes(0, 1)
            value = sweep.loglik[0] + (field_change * (score - weighted[..., 0] / 2)).sum(axis=1)
            gradient = np.einsum("lk,lki->li", score - weighted[..., 0], jacobian)
            squares = jacobian.mT @ weighted[..., 1:]
            information = squares + self._field_curvature(
                theta, spans, field, score - weighted[..., 0]
            )
            return QuadraticModel(value, gradient, information, made_positive(squares))

        return quadratic_model

    def normal_information(self) -> np.ndarray:
        """The Fisher information if the readings are jointly normal, at a single parameter vector.

        Its entry (i, j) is J_i' A J_j + tr(A V_i A V_j) / 2. Here A is the inverse of the readings'
        covariance V. J_i and V_i are the derivatives of their mean and of V with respect to
        parameter i.
        """

        def covariance(event: SharedEvent) -> np.ndarray:
            readings, slot = event.readings, self.layout.slot_of_row
            dense = event.propagation.prior.times(np.eye(self.layout.is_used.size)[None])[0]
            noise = self._tilted.pointwise.scale(readings.values[:, 0], readings.rows) ** 2
            return dense[np.ix_(slot, slot)] + noise * np.eye(len(slot))

        inverse, [steps] = np.linalg.inv(covariance(self)), self._difference_steps()
        [jacobian] = self._jacobian
        information, varied = jacobian[:, 0].T @ inverse @ jacobian[:, 0], np.isfinite(steps)
        changes = []
        for move in np.diag(np.where(varied, steps, 0))[varied]:
            # Use a second-order forward difference, because a sigma of zero cannot be decreased.
            near, far = (covariance(self._at(self.theta + n * move)) for n in (1, 2))
            changes.append(inverse @ (4 * near - far - 3 * covariance(self)) / (2 * move.sum()))
        traces = [[np.sum(a * b.T) / 2 for b in changes] for a in changes]
        information[np.ix_(varied, varied)] += np.reshape(traces, (len(changes), len(changes)))
        return information
