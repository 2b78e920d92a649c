"""Estimation from the graph of a model."""
