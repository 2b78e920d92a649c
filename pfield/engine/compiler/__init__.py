"""Turn the per-sensor part of a PyTensor graph into fast loops."""
