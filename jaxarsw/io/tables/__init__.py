"""Open a table in any format, as text or numbers that remember their place."""
