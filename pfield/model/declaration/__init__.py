"""The parts that a user declares."""
