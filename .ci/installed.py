"""What an installed pfield must have and do, with none of its extras."""

import tempfile
from pathlib import Path

import numpy as np

import pfield as pf
from pfield.shipped import shipped_files

package = Path(pf.__file__).parent
assert "site-packages" in package.parts
assert (package / "py.typed").exists()
assert (package / "report" / "page.html").exists()
assert pf.load_study("paper").networks == 1000
for name in pf.__all__:
    getattr(pf, name)

x, y = np.random.default_rng(0).uniform(0, 8, (2, 40))
data = {
    "x": x,
    "y": y,
    "reading": np.rint(1 + 6 * np.exp(-((x - 4) ** 2 + (y - 4) ** 2) / 8)),
} | dict.fromkeys(["wind_direction", "wind_speed", "inclination", "declination"], 3.0)
assert len(shipped_files()) >= 8
for name in shipped_files():
    assert np.isfinite(pf.fit(pf.load_model(name), data, starts=2).loglik), name

with tempfile.TemporaryDirectory() as folder:
    pf.save(pf.sample(pf.load_model("bell"), data, seed=0, sampler="smc"), f"{folder}/p.nc")
    assert pf.load_result(f"{folder}/p.nc").attrs["sampler"] == "smc"
print("The installed package works.")
