"""Noise, quantizer, channel, and the PyMC distribution that joins them."""
