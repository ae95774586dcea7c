"""The families: how each kind of model is fitted."""
