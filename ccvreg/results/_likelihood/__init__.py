"""The results of models that are fitted by iteration, and what is derived from them."""
