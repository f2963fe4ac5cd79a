"""Population dynamics as pure steps under `lax.scan`, and their equilibria."""
