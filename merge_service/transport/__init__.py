"""How a client finds a service and talks to it."""
