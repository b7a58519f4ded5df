"""The process that runs a Python model for mlipd. It needs Python 3.9, NumPy and ASE."""
