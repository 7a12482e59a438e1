"""The read-only status page, its JSON, and metrics."""
