"""SkyServer's SQL search, at the paths that its clients know."""

from mediator.server.skyserver.routes import ENDPOINTS

__all__ = ["ENDPOINTS"]
