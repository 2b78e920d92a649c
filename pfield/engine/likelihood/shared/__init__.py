"""Rows that share errors, which are integrated out by expectation propagation (EP)."""
