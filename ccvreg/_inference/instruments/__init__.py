"""Inference for a model with instruments, much of which is least squares on the instruments."""
