"""Sizes past which data is refused at once, rather than exhausting memory later."""

MAX_COLUMNS = 100_000  # of a table
MAX_FEATURES = 2**24  # columns of X, once encoded, besides those of levels
MAX_LEVELS = 100_000_000  # of all categories together
MAX_GUESSED_LEVELS = 100_000  # of any other text column
MAX_CLASSES = 10_000
MAX_LINE_BYTES = 16 * 2**20
MAX_FORMULA_NUMBERS = 10_000  # that a formula gives each row, and so its terms
MAX_FACTORS = 8  # of one interaction
