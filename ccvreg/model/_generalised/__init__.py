"""Random effects, feasible GLS for panels, and statsmodels' mixed models and GEE."""
