"""One clock for tags that report at different times, in files and in feeds."""
