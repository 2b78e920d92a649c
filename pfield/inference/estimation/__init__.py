"""`fit`, `fit_many`, `fisher` and `simulate`, and their results."""
