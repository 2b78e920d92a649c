"""Sources that move: a particle filter and smoother over the model's own likelihood."""
