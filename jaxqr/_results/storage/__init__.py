"""Results on disk. docs/storage.md is the format, which every later release must read."""
