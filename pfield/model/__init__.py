"""The declaration of a model, and its build as a PyMC model."""
