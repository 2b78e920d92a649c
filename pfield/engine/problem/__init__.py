"""A model bound to data: parameter space, events, positions and objective."""
