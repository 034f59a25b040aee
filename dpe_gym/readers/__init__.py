"""Users' files: TOML scenarios, sites, gains, traces and task logs.

`text` cuts a file into columns, `cells` reads their values, `sources` makes those things of
the values, and `loading` makes the scenario.
"""
