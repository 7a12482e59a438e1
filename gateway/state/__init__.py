"""What is in memory: live values, each with its time and quality."""
