"""The library's own files, and their migrations. Users' files are read in `io`."""
