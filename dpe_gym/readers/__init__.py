"""Users' files: TOML scenarios, sites, gains and traces.

`text` cuts a file into columns, `cells` reads their values, `sources` makes sites, gains and traces of
those, and `loading` makes the scenario.
"""
