"""Reading what people save and type, and saying what is wrong with it."""
