"""The former name of `SmallSampleCorrection`."""

from pfield.inference.uncertainty.small_sample import SmallSampleCorrection


class Reference:
    normal = SmallSampleCorrection.none
