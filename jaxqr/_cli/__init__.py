"""The command line: flags, files and messages, around the public functions."""
