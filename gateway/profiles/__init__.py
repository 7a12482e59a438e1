"""What the registers and records of each meter model mean, loaded from data files."""
