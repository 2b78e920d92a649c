"""Refuse settings and readings that a chain cannot have, and say where they are."""

import numpy as np

from pfield.chain.likelihood import Chain
from pfield.chain.noise import Gaussian
from pfield.chain.quantizer import Counts, Round
from pfield.chain.stage import Tensor
from pfield.errors import DataError, ModelError, listed
from pfield.inference.readings import Readings


def check_settings(readings: Readings) -> None:
    """Settings that come from columns or arrays are known only now."""
    for key, value in readings.known.items():
        valid = readings.stages.range_of(key)
        wrong, need = ~valid.holds(value), f"be {valid.wording}"
        if readings.stages.stage_of(key).core_ndim == 1 and not wrong.any():
            wrong, need = np.diff(value) <= 0, "increase"
        if wrong.any():
            row = np.argwhere(wrong)[0, 0] if readings.is_per_row(key) else None
            where, found = ("", value) if row is None else (f"{readings.place(row)}: ", value[row])
            raise DataError(f"{where}{key} must {need}, but is {np.round(found, 12)}.")
    try:
        readings.quantizer.check()
    except ModelError as error:
        raise DataError(str(error)) from None


def _can_deliver(chain: Chain, field: Tensor, reading: Tensor) -> list[Tensor]:
    return [chain.channel.can_deliver(reading[:, None], chain.quantizer)[:, 0]]


@np.errstate(all="ignore")
def check_readings(readings: Readings) -> None:
    stages, reading = readings.stages, readings.reading

    def refuse(wrong: np.ndarray, fault: str, remedy: str) -> None:
        others = f" So are {wrong.size - 1} more." * (wrong.size > 1)
        raise DataError(
            f"{readings.place(wrong[0])}: the reading {reading[wrong[0]]:.10g} is "
            f"{fault}.{others} {remedy}"
        )

    if (wrong := np.flatnonzero(~np.isfinite(reading))).size:
        refuse(wrong, "not a finite number", "Leave the row out.")
    if stages.channel.delivers_points:
        [possible] = readings.sums.run(_can_deliver, readings.typical_settings(), reading)
        if (wrong := np.flatnonzero(~possible)).size:
            refuse(wrong, *_not_delivered(readings, wrong[0]))
    if not isinstance(stages.noise, Gaussian) or stages.channel.core_ndim:
        values = np.full((len(readings.varying), len(reading)), 0.25)
        if (
            wrong := np.flatnonzero(readings.loglik(values, np.arange(len(reading))) == -np.inf)
        ).size:
            fault = f"impossible under {stages.noise.kind} noise with this quantizer and channel"
            refuse(
                wrong,
                fault,
                "If it means 'below the detection limit', declare a clip "
                "quantizer with that limit.",
            )


def _not_delivered(readings: Readings, row: int) -> tuple[str, str]:
    quantizer, channel = readings.quantizer, readings.stages.channel
    remedy = "Correct it or list it as missing"
    if outputs := getattr(channel, "outputs", None):
        return f"not among channel.outputs ({listed(f'{v:g}' for v in outputs)})", f"{remedy}."
    if isinstance(quantizer, Counts):
        return (
            "not a count",
            f"{remedy}. For a rate, multiply it by its time and put that in the field.",
        )
    cells, reading = readings.nearest[0], readings.reading[row]
    beside = int(cells.index[row, 0]) + (1 if reading > cells.point[row, 0] else -1)
    if isinstance(quantizer, Round):
        others = [beside * float(np.broadcast_to(quantizer.step, readings.reading.shape)[row])]
    else:
        points = np.atleast_2d(quantizer.points)  # type: ignore[union-attr]
        others = list(points[min(row, len(points) - 1), max(beside, 0) : beside + 1])
    nearest = listed(f"{point:.10g}" for point in sorted([cells.point[row, 0], *others]))
    return (
        f"not a point of the quantizer (nearest: {nearest})",
        f"The {channel.kind} channel delivers only those. {remedy}, or declare a noisy channel.",
    )
