"""Who may load the console.

The Host check stops DNS rebinding, the Origin check stops other sites' scripts, and the token stops other machines.
"""

import hmac
import ipaddress
import socket
from collections.abc import Collection
from urllib.parse import urlsplit

from aiohttp import web

from kalmand_protocols import KalmandError

_SHORTEST_TOKEN = 16


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _host_of(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


class Access:
    def __init__(self, bind: str, token: str | None = None, hosts: Collection[str] = ()) -> None:
        """`hosts` are further names by which browsers reach the console, as through a proxy."""
        self._hosts = {_host_of(host if "//" in host else f"//{host}") for host in hosts} - {""}
        if token is None and not all(map(is_loopback, (bind, *self._hosts))):
            raise KalmandError("beyond loopback the console needs a token: give --token-file or KALMAND_CONSOLE_TOKEN")
        if token is not None and (len(token) < _SHORTEST_TOKEN or not token.isascii() or not token.isprintable()):
            raise KalmandError(
                f"the token needs {_SHORTEST_TOKEN} or more ASCII characters; `openssl rand -hex 16` makes one"
            )
        self.bind = bind
        self._token = token
        # The cookie is made from the token, so that the token itself is not kept in the browser.
        self._cookie = hmac.new((token or "").encode(), b"kalmand console", "sha256").hexdigest()

    def check(self, request: web.Request) -> None:
        """Raises the response for a request that may not go on."""
        authority = request.headers.get("Host", "").lower()
        if not self._is_ours(_host_of(f"//{authority}")):
            raise web.HTTPForbidden(text="This host name is not allowed; name it with --allow-host.\n")
        origin = request.headers.get("Origin", "").lower()
        proxied = not is_loopback(_host_of(origin)) and _host_of(origin) in self._hosts
        if origin and origin not in (f"http://{authority}", f"https://{authority}") and not proxied:
            raise web.HTTPForbidden(text="Requests from other sites are not allowed.\n")
        if self._token is None:
            return
        if _equal(request.query.get("token", ""), self._token) and request.path == "/":
            redirect = web.HTTPSeeOther("./")
            secure = request.headers.get("X-Forwarded-Proto") == "https"
            redirect.set_cookie("kalmand", self._cookie, httponly=True, samesite="Lax", secure=secure)
            raise redirect
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if not (_equal(request.cookies.get("kalmand", ""), self._cookie) or _equal(bearer, self._token)):
            raise web.HTTPUnauthorized(text="Open this page once as /?token=YOUR_TOKEN.\n")

    def _is_ours(self, host: str) -> bool:
        if is_loopback(host) or host in self._hosts:
            return True
        return not is_loopback(self.bind) and (_is_address(host) or host in (self.bind, socket.gethostname().lower()))


def _equal(given: str, wanted: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), wanted.encode())
