"""The Berlin paper's exercises, on any economy. `catalogue` lists them."""
