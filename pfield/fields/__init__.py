"""Built-in fields: plain PyTensor functions whose arguments are columns and parameters."""

from pfield.fields import decay, dipole
from pfield.fields.bell import elliptical_bell, gaussian_bell
from pfield.fields.definition import BuiltIn
from pfield.fields.plume import gaussian_plume, meandering_plume

_DIPOLE = ("xc", "yc", "zc", "mx", "my", "mz")

BUILT_IN = {
    "gaussian_bell": BuiltIn(gaussian_bell, ("peak", "xc", "yc")),
    "elliptical_bell": BuiltIn(elliptical_bell, ("peak", "xc", "yc")),
    "inverse_square": BuiltIn(decay.inverse_square, ("strength", "xc", "yc"), decay.exposure),
    "log_distance": BuiltIn(
        decay.log_distance, ("level", "xc", "yc"), decay.above_floor, decay.add_decibels
    ),
    "gaussian_plume": BuiltIn(gaussian_plume, ("rate", "xc", "yc")),
    "meandering_plume": BuiltIn(meandering_plume, ("rate", "xc", "yc")),
    "dipole_magnitude": BuiltIn(dipole.dipole, _DIPOLE, dipole.magnitude, dipole.add_vectors),
    "dipole_component": BuiltIn(dipole.dipole, _DIPOLE, dipole.component, dipole.add_vectors),
    "dipole_anomaly": BuiltIn(dipole.dipole, _DIPOLE, dipole.anomaly, dipole.add_vectors),
}
