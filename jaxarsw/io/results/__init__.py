"""Write, save, export and open results."""
