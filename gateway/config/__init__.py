"""The site file: its keys, and the checked site that they describe."""
