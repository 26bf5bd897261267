"""The member sites: settings, catalogue, types, and an adapter for each kind of site."""
