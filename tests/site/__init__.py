"""The whole-site test: a drawn site, a drawn history, and an oracle that knows only the five promises.

`world.py` draws the site and runs it on virtual time. `troubles.py` holds what can happen to it, and
`oracle.py` judges. `history.py` puts them together, and lists what is drawn from:

- A trouble is an `async def trouble(world)` that does its harm, waits, and mends it. Add it to `TROUBLES`.
- A feature is a `Feature` subclass with its own site file keys, outside parties and findings. Add it to
  `FEATURES`.

Draw only from `world.chance`, so that a seed gives the same history again: `python -m benchmarks.sites SEED`
prints one. Ten thousand are run at a time, so keep each cheap.
"""
