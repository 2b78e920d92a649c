"""Standard errors, rival modes and the checks that every fit carries."""
