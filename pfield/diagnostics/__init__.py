"""Is the answer determined, and do the methods agree?"""
