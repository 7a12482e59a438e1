"""The serial side: lines, polling, record collection and writes."""
