"""Who is served. Other web sites, open in the same browser, must neither see nor change a rig."""

import ipaddress
import secrets
import socket
from urllib.parse import urlsplit

from aiohttp import web

from streamdeconv.transport import is_local

_EVERY_ADDRESS = ("", "0.0.0.0", "::")
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        " connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none';"
        " require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Access:
    """The rules for a dashboard that listens on `host`."""

    def __init__(self, host: str) -> None:
        self.token = None if is_local(f"tcp://{host}:0") else secrets.token_urlsafe(24)
        own = socket.gethostname().lower()
        self._shown = own if host in _EVERY_ADDRESS else f"[{host}]" if ":" in host else host
        self._names = {"localhost", *((host.lower(), own, f"{own}.local") if self.token else ())}

    def address(self, port: int) -> str:
        return f"http://{self._shown}:{port}/{f'?token={self.token}' if self.token else ''}"

    def check(self, request: web.Request) -> None:
        host, origin = request.headers.get("Host", ""), request.headers.get("Origin")
        if not self._is_ours(host):
            raise web.HTTPForbidden(text="Unknown host name. Use the address that was printed.")
        only_reads = request.method in ("GET", "HEAD") and "Upgrade" not in request.headers
        if origin != f"http://{host}" and not (origin is None and only_reads):
            raise web.HTTPForbidden(text="Only the dashboard's own page may ask for this.")
        offered = request.query.get("token"), request.cookies.get(_cookie_name(request))
        if self.token and not any(
            secrets.compare_digest((each or "").encode(errors="replace"), self.token.encode())
            for each in offered
        ):
            raise web.HTTPForbidden(text="Open the whole address that was printed, with its token.")

    def remember(self, request: web.Request, response: web.Response) -> None:
        """The page's further requests carry the token as a cookie."""
        if self.token:
            response.set_cookie(_cookie_name(request), self.token, httponly=True, samesite="Strict")

    def _is_ours(self, host: str) -> bool:
        """A stranger's name that resolves to this computer (DNS rebinding) is not."""
        try:
            parts = urlsplit(f"//{host}")
            name = parts.hostname or ""
            if parts.netloc != host or parts.username is not None or parts.port == 0:
                return False
            return name in self._names or ipaddress.ip_address(name).is_loopback or bool(self.token)
        except ValueError:
            return False


def _cookie_name(request: web.Request) -> str:
    """Browsers share cookies between ports, and a computer may run several dashboards."""
    return f"streamdeconv-{urlsplit(f'//{request.host}').port}"
