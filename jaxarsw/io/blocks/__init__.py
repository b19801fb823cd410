"""Tables and layers with a row for each block."""
