"""The networks that other programs write: OSMnx, GMNS and TNTP."""
