"""Sites, gains and traces, with all positions on one plane."""
