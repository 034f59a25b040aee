"""From the text of cells to numbers, quantities with units, times and coordinates."""
