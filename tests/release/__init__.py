"""What release bc10779 offered, computed and wrote. `record` says how to write it again."""
