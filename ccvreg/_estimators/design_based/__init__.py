"""The estimators of Abadie et al. (2017, 2023), and ccvreg's extensions of them."""
