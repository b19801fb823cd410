"""Products with exp(-rate * costs): how costs are held, and exact and cheap ways to multiply."""
