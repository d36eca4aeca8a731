"""Files that the package writes and reads back: runs, streams and checkpoints."""
