"""From a path to variables: opening a file with its reader, and joining the files of a folder."""
