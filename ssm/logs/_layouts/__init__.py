"""What formats share: finding which columns, or which fields of a record, hold the readings."""
