"""Methods that work on any assessment: fits, profiles, NUTS, importance sampling and the bootstrap."""
