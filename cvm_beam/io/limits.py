"""How much input is held at once, and the most that one record may ask for."""

BLOCK_BYTES = 8 << 20
TEXT_BLOCK_BYTES = 2 << 20  # Text is scanned several times, so it should fit in the CPU cache.
HEAD_BYTES = 64 << 10
BATCH_ROWS = 1 << 17
MAX_RECORD_BYTES = 64 << 20
MAX_NESTING = 500
MAX_ROWS_PER_RECORD = 10_000_000

# How files are divided among workers.
SMALL_FILE_BYTES = 4 << 20
SPLIT_BYTES = 16 << 20
SPLIT_ROWS = 250_000
MAX_SPLIT_COUNT = 4096


def describe_size_limit() -> str:
    return f"the record is larger than the limit of {MAX_RECORD_BYTES >> 20} MiB"
