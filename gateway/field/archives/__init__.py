"""Collecting a meter's hourly, daily and event records into the store."""

from gateway.field.archives.job import attach_collectors

__all__ = ["attach_collectors"]
