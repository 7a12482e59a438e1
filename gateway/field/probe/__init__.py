"""Finding out what is on a line and how it is set, by reading only.

`search` finds the line's settings and the addresses. For each meter `model` finds the profile and the
addressing, `firmware` the variant, `clock` a zone, and `logs` how its records are laid out. `survey` runs
them in turn, and `site_file` writes down the result.
"""
