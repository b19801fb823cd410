"""Compile small programs quickly, and keep compiled programs between processes."""

import time

# When the package was first imported. A file that has changed since may not be the one in memory.
IMPORTED = time.time()
