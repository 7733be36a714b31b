"""How large an input may be. docs/files.md lists the same figures."""

MAX_BYTES = 2 * 2**30  # after decompression
MAX_LINE_BYTES = 16 * 2**20
MAX_LINES = 100_000_000
MAX_COLUMNS = 200_000
MAX_NODES = 20_000_000  # in one graph
