"""Learn from events whose sources are known."""
