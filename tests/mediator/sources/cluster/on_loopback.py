"""Dask's command line, in a process that may use no address but the loopback's.

By default Dask listens on every interface, and finds its own address by a route to a public one.
"""

import sys


def refuse_other_addresses(event, args):
    if event in ("socket.bind", "socket.connect", "socket.sendto"):
        address = args[1]
        if isinstance(address, tuple) and address[0] not in ("127.0.0.1", "::1"):
            raise RuntimeError(f"{event} to {address}, which is not on the loopback")


if __name__ == "__main__":
    sys.addaudithook(refuse_other_addresses)
    if sys.argv.pop(1) == "scheduler":
        from distributed.cli.dask_scheduler import main
    else:
        from distributed.cli.dask_worker import main
    main()
