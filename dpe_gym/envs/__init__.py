"""The environments, as faces on one engine, with their action coding and rendering."""
