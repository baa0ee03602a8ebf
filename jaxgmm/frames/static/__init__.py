"""Static panels, and the test of strict exogeneity."""
