"""Positions in degrees, with errors in metres, for a table of latitude and longitude."""

import numpy as np

from pfield.inference.problem import Problem
from pfield.model.geography import ORIGIN, to_degrees


def locations(
    problem: Problem, theta: np.ndarray, covariance: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """For each event, or for many draws of one event. Empty if the table had x and y."""
    if problem.sensors is None or ORIGIN[0] not in problem.sensors.values:
        return {}
    lat0, lon0 = (problem.sensors.values[name][problem.chains[0].events.first] for name in ORIGIN)
    sources = [source for source in problem.positions if {"x", "y"} <= set(source)]
    found = {}
    for number, source in enumerate(sources, 1):
        plane, ending = (
            [problem.names.index(source[axis]) for axis in "xy"],
            f"_{number}" * (len(sources) > 1),
        )
        east, north = problem.metres * theta[:, plane].T
        found[f"lat{ending}"], found[f"lon{ending}"], turn = to_degrees(east, north, (lat0, lon0))
        if covariance is not None:
            own = problem.metres**2 * covariance[:, plane][:, :, plane]
            for name, axis in [
                ("east", [np.cos(turn), np.sin(turn)]),
                ("north", [-np.sin(turn), np.cos(turn)]),
            ]:
                found[f"{name}_se_m{ending}"] = np.sqrt(np.einsum("ie,eij,je->e", axis, own, axis))
    return found
