"""Monte Carlo studies, and the design of networks."""
