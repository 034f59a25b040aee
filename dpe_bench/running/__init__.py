"""Test suites, trials, the journal and the workers that run them."""
