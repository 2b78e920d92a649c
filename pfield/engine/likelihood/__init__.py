"""The log-likelihood of each row, and the only code that combines the rows of an event."""
