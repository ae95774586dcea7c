"""From a formula to the queries that sum the rows."""
