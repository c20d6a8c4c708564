"""Start Ray, and run workers on it. Importing this package does not import Ray."""
