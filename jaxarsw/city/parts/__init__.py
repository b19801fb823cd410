"""The model's four parts (firms, households, floor space and spillovers), and their variants."""
