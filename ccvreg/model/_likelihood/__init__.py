"""Models that are fitted by iteration: GLMs and the conditional logit."""
