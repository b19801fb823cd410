"""Tables, figures and maps."""
