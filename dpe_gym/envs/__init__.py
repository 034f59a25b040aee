"""The environments: a folder for each problem, what they share in common/, and a table of them."""
