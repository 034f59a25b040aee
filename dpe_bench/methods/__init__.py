"""From what a user names to a policy that plays."""
