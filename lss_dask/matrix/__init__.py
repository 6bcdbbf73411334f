"""The forms of a block's matrix, and the loops over them."""
