"""What the envs of several problems share: base classes, the action encoding, scoring and the viewer."""
