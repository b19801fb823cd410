"""What each part of a transport network is worth, and where a new line should go."""
