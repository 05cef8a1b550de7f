"""The current scope of a request, and who may enter a scope."""
