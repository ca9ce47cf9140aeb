"""The parts of the `.klt` format that need no framework. docs/formats/klt.md specifies it."""
