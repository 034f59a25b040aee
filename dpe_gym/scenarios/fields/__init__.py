"""A scenario's fields, in a file for each problem.

Each problem's class extends the one before: static, mobility, tasks. The order of the fields is that of
stored scenarios and their digests, so a new field goes at the end of its class.
"""
