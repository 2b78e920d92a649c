"""Write a model out: as a model file, as printed text, and as typeset equations."""
