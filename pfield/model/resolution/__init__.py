"""From a declaration to tensors and a PyMC model."""
