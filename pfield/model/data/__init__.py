"""Sensor tables: their columns, coordinates and checks."""
