"""A caching SQL mediator for scientific database federations."""
