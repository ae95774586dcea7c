"""Several hypotheses on the same clusters: draws that they share, and the stepdown."""
