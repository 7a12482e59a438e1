"""The release number, for packaging and for every output that reports it."""

__version__ = "0.2.0"
