"""Travel times from networks (supplement A.11.3), and grids. Metres, minutes and km/h."""
