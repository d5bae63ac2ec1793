"""Short scripts that build on lodlearn. docs/extending.md explains each."""
