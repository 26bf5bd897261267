"""The service's certificate, which a reload can replace while the port stays open."""

from __future__ import annotations

import ssl

from federation.errors import SettingsError
from federation.settings import ServiceSettings


def tls_context(settings: ServiceSettings) -> ssl.SSLContext | None:
    certificate, key = settings.tls_certificate, settings.tls_key
    if certificate is None:
        if key is not None:
            raise SettingsError("tls_key is set without tls_certificate; set both")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # With no password given, OpenSSL would ask for one at the terminal.
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        wrong = "they must be a PEM certificate and its unencrypted key"
        cause = wrong if isinstance(error, ssl.SSLError) else error.strerror
        files = f"{certificate} and {key or 'no tls_key'}"
        raise SettingsError(f"cannot serve TLS with {files}: {cause}") from None
    return context


def hand_over(listening: ssl.SSLContext, renewed: ssl.SSLContext) -> None:
    """Later handshakes use `renewed`. OpenSSL calls back whether or not a client sends a name."""

    def choose(connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        connection.context = renewed

    listening.sni_callback = choose
