"""How a survey was drawn: its strata and clusters, with the rows that a fit leaves out."""
