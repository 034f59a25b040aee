"""The certified optimum. docs/optimum.md gives the argument."""
