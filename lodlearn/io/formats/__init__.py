"""One reader and writer per file format. They know arrays, not what the arrays mean."""
