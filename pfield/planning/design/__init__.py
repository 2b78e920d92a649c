"""Plan a network: where, how many, and with which thresholds."""
