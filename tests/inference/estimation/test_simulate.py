import numpy as np
import pandas as pd
import pytest

import pfield as pf
from pfield.chain.likelihood import Chain
from pfield.chain.numeric import NumericChain

ROWS = pd.DataFrame({"sensor": np.repeat(range(30), 8), "event": np.tile(range(8), 30)})


def model_with(level):
    effect = pf.Correlation("group", by="sensor", sigma=2)
    return pf.Model("level", {"level": level}, pf.Gaussian(0.01), correlation=[effect])


def scatter_within_sensors(table):
    return table.groupby("sensor").reading.std().mean()


@pytest.mark.parametrize("level", [pf.Free(per="event"), pf.Free()])
def test_a_fit_of_several_events_together_is_simulated_with_one_effect_for_each_sensor(level):
    fit = pf.fit(model_with(level), ROWS.assign(reading=ROWS.sensor % 5))
    again = pf.simulate(fit, ROWS, seed=0)
    assert scatter_within_sensors(again) < 0.02
    assert again.reading.std() > 1


def test_a_model_or_a_fit_of_one_event_draws_new_effects_for_each_event():
    model = model_with(pf.Free())
    fit = pf.fit(model, ROWS[ROWS.event == 0].assign(reading=np.arange(30) % 5))
    for table in (pf.simulate(model, ROWS, {"level": 0}, 0), pf.simulate(fit, ROWS, seed=0)):
        assert scatter_within_sensors(table) > 1.5


def test_two_draws_from_one_generator_have_different_noise():
    chain = Chain.of(pf.Gaussian(1), None, None)
    numeric = NumericChain(chain, {"field": np.zeros(5), "noise.sigma": np.array(1.0)})
    rng = np.random.default_rng(0)
    assert not np.isin(numeric.draw(rng), numeric.draw(rng)).any()


def test_the_qualifiers_of_old_readings_are_not_given_back_beside_new_ones():
    old = pd.DataFrame({"reading": [1.0, 2.0], "qualifier": "U"})
    new = pf.simulate(pf.Model("a", {"a": 0}, pf.Gaussian(1)), old, seed=0)
    assert not (new.qualifier == "U").any()
