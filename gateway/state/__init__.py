"""What the gateway knows: live values in memory, records in SQLite."""
