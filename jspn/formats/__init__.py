"""The model file, and the files of other tools."""
