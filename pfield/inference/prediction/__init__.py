"""The field away from the sensors."""
