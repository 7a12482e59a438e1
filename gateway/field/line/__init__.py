"""One port: its link, one exchange, whose turn it is, late replies, echo and radio groups."""
