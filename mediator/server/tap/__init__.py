"""The Table Access Protocol 1.1 at `/tap`, and Simple Cone Search at `/scs`."""

from dataclasses import replace

from aiohttp import web

from mediator.server.endpoints import Endpoint
from mediator.server.tap import cone_search, job_routes, routes


def _with_double_slash(endpoint: Endpoint) -> Endpoint:
    """Given a URL that ends in `/tap/`, pyvo asks for `/tap//sync`."""
    both = web.RouteTableDef()
    for route in endpoint.routes:
        assert isinstance(route, web.RouteDef)
        for path in dict.fromkeys([route.path, route.path.replace("/tap/", "/tap//", 1)]):
            both.route(route.method, path, **route.kwargs)(route.handler)
    return replace(endpoint, routes=both)


ENDPOINTS = [*map(_with_double_slash, (routes.endpoint, job_routes.endpoint)), cone_search.endpoint]
