"""Compile small programs quickly, and keep compiled programs between processes."""
