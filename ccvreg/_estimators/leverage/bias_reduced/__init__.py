"""CR2, and its degrees of freedom."""
