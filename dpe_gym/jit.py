"""How hot loops are compiled: cached on disk, and with IEEE division, so that x / 0 is inf and no error."""

from numba import njit

compiled = njit(cache=True, error_model="numpy")

# For code that allocates nothing. Counting references to its arrays would cost more than its arithmetic.
lean = njit(cache=True, error_model="numpy", _nrt=False)
inlined = njit(cache=True, error_model="numpy", _nrt=False, forceinline=True)
