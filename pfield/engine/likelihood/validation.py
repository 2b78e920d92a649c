"""Refuse impossible settings and readings, with an error that names the row."""

import numpy as np

from pfield.chain.likelihood import Chain
from pfield.chain.quantizer import Counts
from pfield.chain.stage import FINITE, Tensor
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.errors import DataError, ModelError, RowError, listed


def check_settings(pointwise: PointwiseLikelihood) -> None:
    """Raise an error if a known setting, such as the noise's sigma, has an invalid value.

    A setting that comes from a column or an array can be checked only now that there is data.
    """
    for key, value in pointwise.known.items():
        valid = pointwise.stages.range_of(key)
        wrong, requirement = ~valid.holds(value), f"be {valid.wording}"
        if pointwise.stages.stage_of(key).core_ndim == 1 and not wrong.any():
            wrong, requirement = np.diff(value) <= 0, "increase"
        if not wrong.any():
            continue
        if not pointwise.is_per_row(key):
            raise DataError(f"{key} must {requirement}, but is {np.round(value, 12)}.")
        row = np.argwhere(wrong)[0, 0]
        raise RowError(
            f"{pointwise.describe_row(row)}: {key} must {requirement}, "
            f"but is {np.round(value[row], 12)}."
        )
    try:
        for stage in pointwise.stages.with_settings(pointwise.known):
            if not stage.smooth_settings():
                stage.check()
    except ModelError as error:
        raise DataError(str(error)) from None


def _can_deliver(chain: Chain, field: Tensor, reading: Tensor) -> list[Tensor]:
    return [chain.channel.can_deliver(reading[:, None], chain.quantizer)[:, 0]]


def _reports(chain: Chain, field: Tensor, reading: Tensor) -> list[Tensor]:
    assert chain.truncation is not None
    return [chain.truncation.reports(reading, chain.quantizer)]


def is_reported(pointwise: PointwiseLikelihood, reading: np.ndarray) -> np.ndarray:
    """Whether each reading would be reported, and not dropped by the model's `truncation`."""
    if pointwise.stages.truncation is None:
        return np.ones(len(reading), bool)
    return pointwise.at(*pointwise.placeholder_inputs()).run(_reports, reading)[0]


def check_readings(pointwise: PointwiseLikelihood) -> None:
    """Raise an error that names the first reading that is impossible under the model."""
    stages, reading = pointwise.stages, pointwise.reading
    # Soft bits need no check. They can have any values, and missing ones were refused when the
    # table was read.
    if stages.reading_shape:
        return

    def refuse(wrong: np.ndarray, fault: str, remedy: str) -> None:
        others = f" So are {wrong.size - 1} more." if wrong.size > 1 else ""
        raise RowError(
            f"{pointwise.describe_row(wrong[0])}: the reading {reading[wrong[0]]:.10g} is "
            f"{fault}.{others} {remedy}"
        )

    if (wrong := np.flatnonzero(~np.isfinite(reading))).size:
        refuse(wrong, "not a finite number", "Leave the row out.")
    if stages.channel.delivers_points:
        if stages.channel.is_ideal:
            possible = np.isfinite(pointwise.nearest[1][:, 0])
        else:
            [possible] = pointwise.at(*pointwise.placeholder_inputs()).run(_can_deliver, reading)
        if (wrong := np.flatnonzero(~possible)).size:
            refuse(wrong, *_not_delivered(pointwise, wrong[0]))
    if (wrong := np.flatnonzero(~is_reported(pointwise, reading))).size:
        refuse(wrong, "outside the limits of `truncation`", "Widen them, or leave the row out.")
    if stages.quantizer.has_intervals:
        _, lower, upper, _ = (part[:, 0] for part in pointwise.nearest[0])
        if (wrong := np.flatnonzero(lower >= upper)).size:
            refuse(wrong, "in an interval that holds no level of the quantizer", "Correct it.")
        if (wrong := np.flatnonzero(np.isinf(lower) & np.isinf(upper) & ~pointwise.is_exact)).size:
            refuse(wrong, "in an interval that holds every level", "Leave the cell empty.")
    # Additive noise can produce any value, and counting noise any count. For those, a reading can
    # be impossible only if the channel's transition matrix has zeros.
    allows_any_reading = stages.noise.field_range is FINITE or isinstance(stages.quantizer, Counts)
    if not allows_any_reading or stages.channel.core_ndim:
        # Evaluate each reading's likelihood at a value of the field that should produce it. Refuse
        # the reading if the likelihood is zero even there.
        values, rows = pointwise.placeholder_inputs()
        is_valid_field = stages.noise.field_range.holds(pointwise.rough_latent)
        np.copyto(values[0], pointwise.rough_latent, where=is_valid_field)
        if not stages.noise.is_count and not stages.channel.core_ndim:
            # Continuous noise can produce any positive value that is valid for the field, so only
            # the other rows need checking.
            rows = rows[~is_valid_field | (values[0] <= 0)]
        if rows.size and (wrong := rows[pointwise.loglik(values[:, rows], rows) == -np.inf]).size:
            refuse(
                wrong,
                f"impossible under {stages.noise.kind} noise with this quantizer and channel",
                "If it means 'below the detection limit', write it as <0.005, or "
                "declare a clip quantizer at that limit.",
            )


def _not_delivered(pointwise: PointwiseLikelihood, row: int) -> tuple[str, str]:
    """For a reading that the channel cannot deliver: what is wrong with it, and what to do."""
    quantizer, channel = pointwise.quantizer, pointwise.stages.channel
    remedy = "Correct it or list it as missing"
    if outputs := getattr(channel, "outputs", None):
        return f"not among channel.outputs ({listed(f'{v:g}' for v in outputs)})", f"{remedy}."
    if pointwise.stages.noise.is_count and quantizer.kind == "none":
        return (
            "not a count",
            f"{remedy}. For a rate, multiply it by its time and put that in the field.",
        )
    # Of the values that the quantizer can output, name the nearest to the reading, and also the
    # nearest on the other side of the reading, if there is one.
    cells, reading = pointwise.nearest[0], pointwise.reading[row]
    neighbour = int(cells.index[row, 0]) + (1 if reading > cells.point[row, 0] else -1)
    if quantizer.cell_count is None:
        others = [neighbour * float(np.broadcast_to(quantizer.step, pointwise.reading.shape)[row])]
    else:
        points = np.atleast_2d(quantizer.points)
        others = list(points[min(row, len(points) - 1), max(neighbour, 0) : neighbour + 1])
    nearest = listed(f"{point:.10g}" for point in sorted([cells.point[row, 0], *others]))
    return (
        f"not a point of the quantizer (nearest: {nearest})",
        f"The {channel.kind} channel delivers only those. {remedy}, or declare a noisy channel.",
    )
