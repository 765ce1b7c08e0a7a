"""The publisher: the process that turns a decided period in the store into the board's files."""
