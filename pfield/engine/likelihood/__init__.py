"""Pointwise log-likelihoods, and the only place where an event's rows are combined."""
