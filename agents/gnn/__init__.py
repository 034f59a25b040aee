"""One policy for networks of any size and setting."""
