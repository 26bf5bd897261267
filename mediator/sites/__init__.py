"""The running federation: its open sites, and what has been learnt from them."""
