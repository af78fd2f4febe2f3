"""Model files and logs, as people save them."""
