"""A real sick file system: a FUSE mount that passes a folder through."""
