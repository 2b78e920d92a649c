"""Reading and writing model files, tables of readings, and saved posteriors."""
