"""Statistical answers: estimates, their uncertainty, calibration and posteriors."""
