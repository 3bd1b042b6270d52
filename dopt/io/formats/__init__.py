"""Binary file formats. `detection.py` tells which one a file has."""
