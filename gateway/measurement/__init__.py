"""Record checks and the month's report, from stored records. Nothing here edits or estimates a record.

`periods`, `limits` and `checks` have no I/O. `stored` reads for them, `review` says which findings to store
or retract, and `checker` does that in a running gateway. `month`, `statement`, `plot` and `package` are the
report, and are imported only when one is asked for.
"""
