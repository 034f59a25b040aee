"""Users' files: TOML scenarios, sites, gains and traces."""
