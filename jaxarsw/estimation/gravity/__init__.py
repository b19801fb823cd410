"""The gravity equation of commuting, between blocks or districts."""
