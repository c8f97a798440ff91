"""Find pieces of charges, and the rests after them, in Python and in C."""
