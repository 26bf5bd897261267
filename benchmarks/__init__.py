"""Scripts that measure the product beside its peers, and the tools that they share."""
