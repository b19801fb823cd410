"""One city from the fundamentals of several years or places."""
