"""The results of models for which statsmodels has no class: instruments and GLS."""
