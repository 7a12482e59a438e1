"""Bytes on a serial line: framing, requests and replies, word orders. No I/O."""
