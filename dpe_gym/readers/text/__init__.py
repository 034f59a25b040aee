"""From a file's bytes, in any format, to rows and named columns of text."""
