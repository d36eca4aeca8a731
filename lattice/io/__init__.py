"""Files that users bring, and files that runs leave."""
