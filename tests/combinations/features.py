"""Every feature of a model, as a change to one plain recipe. A new feature adds one row here."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pymc as pm
import pyproj

import pfield as pf
from pfield.model.declaration.calibration import Calibration

THRESHOLDS, POINTS = [9, 13, 18, 24, 31, 37, 43], [7, 11, 15, 21, 27, 34, 40, 47]
SQUARED_DISTANCE = "((x - xc)**2 + (y - yc)**2) / width**2"
# The calibration's scores are this many times those of a right model.
TEMPERATURE = 4


@dataclass
class Recipe:
    """A bell on a background, and 49 sensors that each read it on two days.

    Lengths are given in metres. The recipe that `is_moved` writes them in kilometres from another
    origin, which on the Earth lies across the date line.
    """

    features: frozenset
    is_moved: bool = False
    arguments: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    shape: str = f"exp(-{SQUARED_DISTANCE} / 2)"
    strength: str = "peak"

    def __post_init__(self):
        self.unit = 1000 if self.is_moved else 1
        self.origin = 5e4 if self.is_moved and "latitude and longitude" not in self.features else 0
        box = pf.Free(self.place(-400), self.place(400))
        self.parameters = {"background": pf.Free(1, 30), "peak": pf.Free(5, 80), "xc": box}
        self.parameters |= {"yc": box, "width": 130 / self.unit}
        self.truth = {"background": 13, "peak": 34, "xc": self.place(-170), "yc": self.place(-90)}
        for name, add in FEATURES.items():
            if name in self.features:
                add(self)
        if "black box" in self.features:  # a global search would take thousands of calls
            self.options["start"] = {
                name: value + 20 / self.unit if name[:2] in ("xc", "yc") else 1.05 * value
                for name, value in self.truth.items()
            }

    def place(self, metres):
        return (metres + self.origin) / self.unit

    def in_degrees(self, east, north):
        plane = pyproj.Proj(proj="aeqd", lat_0=55, lon_0=180 if self.is_moved else 10)
        return plane(east, north, inverse=True)

    def use(self, **arguments):
        self.arguments |= arguments

    def estimate(self, name, truth, declared):
        self.parameters[name], self.truth[name] = declared, truth

    def share(self, *arguments, **settings):
        """Add a shared error, whose size is relative if the noise multiplies the field."""
        sigma = 0.06 if self.arguments["noise"].is_multiplicative else 1.2
        term = pf.Correlation(*arguments, sigma=sigma, **settings)
        self.use(correlation=[*self.arguments.get("correlation", ()), term])

    def model(self):
        formula = f"background + {self.strength} * {self.shape}"
        if "black box" in self.features:
            formula = _black_box(self.features)
        if "two sources" in self.features:
            formula = pf.Sources(formula, 2, each=["peak", "xc", "yc"])
        return pf.Model(formula, self.parameters, **self.arguments)

    def sensors(self):
        """One table for every recipe but for its positions, and in the same order."""
        # A calibration discounts the readings, so that more are needed.
        grid, repeats = np.linspace(-400, 400, 7), 4 if "calibration" in self.features else 2
        x, y = (np.repeat(axis.ravel(), repeats) for axis in np.meshgrid(grid, grid))
        rows = np.arange(len(x))
        table = pd.DataFrame({"sensor": rows // repeats, "day": np.where(rows % 2, "a", "b")})
        if {"black box", "random effect"} <= self.features:
            table["zone"] = table["sensor"] // 3
        ends = {"": (x, y)}
        if "paths" in self.features:
            ends = {"1": (x - 40, y - 25), "2": (x + 40, y + 25)}
        for end, (east, north) in ends.items():
            if "latitude and longitude" in self.features:
                table[f"lon{end}"], table[f"lat{end}"] = self.in_degrees(east, north)
            else:
                table[f"x{end}"], table[f"y{end}"] = self.place(east), self.place(north)
        return table

    def as_reported(self, data):
        if "censored cells" not in self.features:
            return data
        first = data.filter(regex="reading|bit_1").iloc[:, 0]
        return data.assign(**{first.name: first.astype(object).mask(first < 13, "<13")})


def _black_box(features):
    def plain(x, y, background, peak, xc, yc, width):
        return background + peak * np.exp(-((x - xc) ** 2 + (y - yc) ** 2) / width**2 / 2)

    def with_gain(x, y, background, peak, gain, xc, yc, width):
        return plain(x, y, background, peak * np.exp(gain), xc, yc, width)

    def with_lookup(background, peak, shape):
        return background + peak * shape

    def with_both(background, peak, gain, shape):
        return background + peak * np.exp(gain) * shape

    has_gain = not features.isdisjoint({"random effect", "daily effect"})
    if "lookup" in features:
        return pf.BlackBox(with_both if has_gain else with_lookup)
    return pf.BlackBox(with_gain if has_gain else plain)


def _noise(noise, sigma=None):
    def add(recipe):
        recipe.use(noise=noise)
        if sigma:
            recipe.estimate("sigma", sigma, pf.Free(sigma / 20, sigma * 10))

    return add


def _stage(**stage):
    return lambda recipe: recipe.use(**stage)


def _estimated_thresholds(recipe):
    thresholds = [{18: "low", 31: "high"}.get(each, each) for each in THRESHOLDS]
    recipe.use(quantizer=pf.Quantizer.table(thresholds, POINTS))
    recipe.estimate("low", 18, pf.Free(13, 24))
    recipe.estimate("high", 31, pf.Free(24, 37))


def _geographic(recipe):
    recipe.use(data=pf.DataFormat(length_unit="km" if recipe.is_moved else "m"))


def _per_day(recipe):
    recipe.parameters["background"] = pf.Free(1, 30, per="day")
    del recipe.truth["background"]
    recipe.truth |= {"background[a]": 12, "background[b]": 14}


def _derived(recipe):
    del recipe.parameters["width"]
    recipe.parameters["diameter"] = 260 / recipe.unit
    recipe.use(derived={"width": "diameter / 2"})


def _priors(recipe):
    recipe.parameters["peak"] = pf.Free(5, 80, prior=pm.Normal.dist(36, 15))
    recipe.options["method"] = "map"


def _two_sources(recipe):
    second = {"peak": 28, "xc": recipe.place(190), "yc": recipe.place(150)}
    for name, value in second.items():
        recipe.truth |= {f"{name}_1": recipe.truth.pop(name), f"{name}_2": value}


def _random_effect(recipe):
    # A black box is called once for each label and node, so it gets a column with few labels.
    gain = pf.Random("zone" if "black box" in recipe.features else "sensor", 0.1)
    recipe.parameters["gain"], recipe.strength = gain, "peak * exp(gain)"


def _daily_effect(recipe):
    """It shares its column with "per", and is crossed with any effect or error of the sensors."""
    recipe.strength = "peak * exp(gain)"
    if "random effect" not in recipe.features:
        recipe.parameters["gain"] = pf.Random("day", 0.02)
        return
    recipe.parameters |= {
        "by_sensor": recipe.parameters.pop("gain"),
        "daily": pf.Random("day", 0.02),
    }
    recipe.use(derived=recipe.arguments.get("derived", {}) | {"gain": "by_sensor + daily"})


def _lookup(recipe):
    squares = np.linspace(0, 13, 80) ** 2
    recipe.use(lookups={"fall": pf.Lookup([squares], np.exp(-squares / 2))})
    recipe.shape = "shape"
    recipe.use(derived=recipe.arguments.get("derived", {}) | {"shape": f"fall({SQUARED_DISTANCE})"})


def _calibration(recipe):
    chances = (np.arange(200) + 0.5) / 200
    recipe.use(calibration=Calibration(list(-2 * TEMPERATURE * np.log(chances))))


def _in_the_table(recipe):
    """The recipe's own methods look for these features."""


# A model has exactly one feature of each of these three kinds. The first is the plainest.
NOISES = {
    "Gaussian": _noise(pf.Gaussian("sigma"), 2.5),
    "Student's t": _noise(pf.StudentT("sigma", 5), 2.2),
    "log-normal": _noise(pf.LogNormal("sigma"), 0.15),
    "Poisson": _noise(pf.Poisson()),
    "negative binomial": _noise(pf.NegativeBinomial(60)),
    "wrapped Gaussian": _noise(pf.WrappedGaussian("sigma", period=64, lowest=-4), 2.5),
    "any distribution": _noise(pf.Distribution(pm.Logistic, mu="field", s="sigma"), 1.5),
}
QUANTIZERS = {
    "no quantizer": _stage(),
    "uniform quantizer": _stage(quantizer=pf.Quantizer.uniform(8, step=6, first=10)),
    "table": _stage(quantizer=pf.Quantizer.table(THRESHOLDS, POINTS)),
    "rounding": _stage(quantizer=pf.Quantizer.round(2)),
    "clipping": _stage(quantizer=pf.Quantizer.clip(10, 46)),
    "estimated thresholds": _estimated_thresholds,
}
CHANNELS = {
    "ideal channel": _stage(),
    "AWGN": _stage(channel=pf.AWGN(1.5)),
    "bit errors": _stage(channel=pf.BinarySymmetric(0.02, code="gray")),
    "transition matrix": _stage(channel=pf.TransitionMatrix(0.92 * np.eye(8) + 0.01)),
    "soft bits": _stage(channel=pf.SoftBits(0.5)),
    "fading": _stage(channel=pf.SoftBits(0.25, fading="rayleigh", code="gray")),
}
# A model has any number of these.
OPTIONAL = {
    "censored cells": _in_the_table,
    "paths": _in_the_table,
    "latitude and longitude": _geographic,
    "per": _per_day,
    "derived": _derived,
    "priors": _priors,
    "two sources": _two_sources,
    "group errors": lambda recipe: recipe.share("group", by="sensor"),
    "process": lambda recipe: recipe.share("exponential", ["x", "y"], length=100 / recipe.unit),
    "random effect": _random_effect,
    "daily effect": _daily_effect,
    "truncation": _stage(truncation=(None, 45)),
    "black box": _in_the_table,
    "lookup": _lookup,
    "calibration": _calibration,
    "sandwich errors": lambda recipe: recipe.options.update(errors="sandwich"),
}
FEATURES = NOISES | QUANTIZERS | CHANNELS | OPTIONAL

_DIGITAL = {
    "bit errors": "binary_symmetric",
    "transition matrix": "matrix",
    "soft bits": "soft_bits",
    "fading": "soft_bits",
}
_NOISY = _DIGITAL | {"AWGN": "awgn"}
_ENDLESS = {"no quantizer": "none", "rounding": "round", "clipping": "clip"}
_ON_A_LINE = {
    "Student's t": "student_t",
    "log-normal": "lognormal",
    "any distribution": "distribution",
}
_COUNTS = {"Poisson": "poisson", "negative binomial": "negative_binomial"}
_CIRCULAR = {"wrapped Gaussian": "wrapped_gaussian"}
# What does not go together: one feature from each part of a row. With each feature is the word by
# which the refusal must name it.
REFUSED = [
    (_DIGITAL, _ENDLESS),
    (_COUNTS | _CIRCULAR, {"clipping": "clip"}),
    (_COUNTS, {"estimated thresholds": "thresholds"}),
    ({"AWGN": "awgn"}, {"no quantizer": "none"}, _ON_A_LINE | _CIRCULAR),
    ({"AWGN": "awgn"}, {"clipping": "clip"}, _ON_A_LINE),
    ({"censored cells": "limit"}, _NOISY | _CIRCULAR),
    ({"censored cells": "<13"}, {"soft bits": "bit_1", "fading": "bit_1"}),
    ({"truncation": "truncation"}, _NOISY | _CIRCULAR),
    ({"paths": "path"}, {"latitude and longitude": "latitude", "process": "correlation"}),
    (
        {"random effect": "random effect", "daily effect": "random effect"},
        {"process": "correlation"},
    ),
    # Every sensor reads on both days, so no group of rows is independent of the others.
    ({"daily effect": "random effect"}, {"sandwich errors": "sandwich"}),
]
