"""`Fit.plot` chooses a picture that suits the model."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pfield as pf

F = pf.Free
ROWS = pd.DataFrame({"t": np.arange(12.0), "u": np.arange(12) % 3, "site": list("ab") * 6})


def fitted(field, **parameters):
    model = pf.Model(field, {"a": F(), **parameters}, pf.Gaussian(0.5))
    return pf.fit(model, ROWS.assign(reading=2 * ROWS["t"] + np.sin(ROWS["t"])))


def test_a_source_gets_its_map(bell, readings, bell_fit):
    for fit in (bell_fit, pf.fit(bell.to_pymc(readings))):
        ax = plt.subplots()[1]
        assert fit.plot(ax=ax) is ax
        assert "95% region" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_field_of_one_column_gets_its_curve():
    fit = fitted("a * t")
    ax = fit.plot()
    x, y = ax.lines[0].get_data()
    assert (ax.get_xlabel(), x[0], x[-1]) == ("t", 0, 11)
    assert y == pytest.approx(fit.estimates["a"] * x)


@pytest.mark.parametrize(
    ("field", "more"), [("a * t + u", {}), ("a", {}), ("a * t + b", {"b": F(per="site")})]
)
def test_any_other_field_gets_the_readings_against_the_fit(field, more):
    fit = fitted(field, **more)
    x, y = fit.plot().collections[0].get_offsets().T
    assert list(x) == pytest.approx(list(fit.fitted))
    assert list(y) == pytest.approx(list(2 * ROWS["t"] + np.sin(ROWS["t"])))
