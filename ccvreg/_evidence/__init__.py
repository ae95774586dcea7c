"""What the checks of the design look for in the data."""
