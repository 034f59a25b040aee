"""The online rules for tasks. Each sees one decision at a time."""
