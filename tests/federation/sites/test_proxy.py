import socket
import time

from benchmarks.proxy import Proxy


def test_the_proxy_counts_and_shapes_a_link():
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        Proxy(listener.getsockname()[1], latency=0.1, bandwidth=100_000) as proxy,
        socket.create_connection(("127.0.0.1", proxy.port)) as client,
        listener.accept()[0] as server,
    ):
        start = time.monotonic()
        client.sendall(b"ask")
        assert server.recv(9) == b"ask"
        server.sendall(bytes(10_000))
        assert len(client.recv(10_000, socket.MSG_WAITALL)) == 10_000
        assert time.monotonic() - start >= 0.2
        assert (proxy.sent, proxy.received) == (3, 10_000)
