"""Changing a meter: `guards` decide whether, `sender` does it, and `desk` queues the orders of clients."""
