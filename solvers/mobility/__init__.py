"""The methods that decide over slots. docs/hindsight.md gives the argument."""
