"""Estimate a physical field from sparse, quantized, noisy sensors.

The names in ``__init__.pyi`` are the whole public interface. Each is imported on first use, so
that the command line can answer ``--help`` without loading PyMC.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
