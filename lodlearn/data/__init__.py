"""The measurements type, and readers and writers for users' files."""
