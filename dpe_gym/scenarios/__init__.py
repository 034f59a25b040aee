"""The presets, and how instances and episodes are drawn."""
