"""What makes the shipped data, the published figures and the speed table."""
