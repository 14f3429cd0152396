"""Sizes beyond which a file is refused. They bound the cost of a row, so the total is linear."""

MAX_ANCHORS = 256
MAX_PAIRS = 2048
MAX_EPOCH_ROWS = 256
MAX_LINE_BYTES = 64 * 1024
MAX_HEADER_LINE = 1000
MAX_FAULT_CELLS = 500_000_000
"""Epochs times the number of anchors and pairs."""
MAX_TAGS = 1024
MAX_FIELDS = 4096
"""In one record or message."""
MAX_DOCUMENT_BYTES = 64 * 2**20
"""Of a JSON document, which is parsed whole."""
MAX_SURVEY_BYTES = 2**20
"""Of anchors in YAML or JSON."""
MAX_UNPACKED_BYTES = 256 * 2**20
"""Of a workbook, or of one chunk of a bag, once decompressed."""
MAX_SHEET_CELLS = 20_000_000
MAX_SPOOLED_BYTES = 2**31
"""Of a bag that is compressed whole or piped, and so must be copied to a temporary file."""
