"""From the engine's answers to the fit, its sums and the evidence on its design."""
