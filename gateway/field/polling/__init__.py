"""Keeping a meter's live and slow points fresh."""
