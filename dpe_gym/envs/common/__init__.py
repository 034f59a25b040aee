"""What the envs of all three problems share: base classes, the action encoding and the viewer."""
