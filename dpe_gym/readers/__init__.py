"""Users' files: TOML scenarios, sites, gains and traces.

Sites and traces take one path, from the top down:

    bytes     formats
    rows      delimited, tracks, layouts
    columns   headings, columns, table
    numbers   units, numerals, coordinates, times
    values    geography, sites, fixes; and for gains: arrays, labels, gains
    scenario  options, opening, places, loading
"""
