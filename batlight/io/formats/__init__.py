"""From the bytes of a file to its columns, under the file's own names and in its own units."""
