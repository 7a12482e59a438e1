"""Changing a meter: `guards` decide whether, `write_queue` holds clients' orders, and `sender` does it."""
