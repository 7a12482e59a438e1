"""One meter: its life from unheard to identified, its retries, and the limits that it has shown."""
