"""The Table Access Protocol 1.1 at `/tap`, and Simple Cone Search at `/scs`."""

from mediator.server.tap import cone_search, job_routes, routes

ENDPOINTS = [routes.endpoint, job_routes.endpoint, cone_search.endpoint]
