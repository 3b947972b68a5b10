"""Who may load the console.

The Host check stops DNS rebinding, the Origin check stops other sites' scripts, and the token stops other machines.
"""

import hmac
import ipaddress
import socket
from collections.abc import Collection
from typing import NoReturn
from urllib.parse import unquote, urlsplit

from aiohttp import web

from kalmand_clients.console.sign_in import CHANGED, MISSING, WRONG, sign_in_page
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
    def __init__(
        self, bind: str, token: str | None = None, hosts: Collection[str] = (), allow_control: bool = False
    ) -> None:
        """`hosts` are further names by which browsers reach the console, as through a proxy."""
        self._hosts = {_host_of(host if "//" in host else f"//{host}") for host in hosts} - {""}
        if token is None and not all(map(is_loopback, (bind, *self._hosts))):
            raise KalmandError("beyond loopback the console needs a token: give --token-file or KALMAND_CONSOLE_TOKEN")
        if token is None and allow_control:
            raise KalmandError("--allow-control needs a token: give --token-file or KALMAND_CONSOLE_TOKEN")
        if token is not None and (len(token) < _SHORTEST_TOKEN or not token.isascii() or not token.isprintable()):
            raise KalmandError(
                f"the token needs {_SHORTEST_TOKEN} or more ASCII characters; `openssl rand -hex 16` makes one"
            )
        self.bind, self.allow_control = bind, allow_control
        self._token = token
        # The cookie is made from the token, so that the token itself is not kept in the browser.
        self._cookie = hmac.new((token or "").encode(), b"kalmand console", "sha256").hexdigest()
        # So is its name: a browser does not keep the cookies of two ports apart.
        self._cookie_name = f"kalmand-{self._cookie[:8]}"

    def check(self, request: web.Request) -> None:
        """Raises the response for a request that may not go on."""
        authority = request.headers.get("Host", "").lower()
        if not self._is_ours(_host_of(f"//{authority}")):
            raise web.HTTPForbidden(text="This host name is not allowed; name it with --allow-host.\n")
        origin = request.headers.get("Origin", "").lower()
        proxied = not is_loopback(_host_of(origin)) and _host_of(origin) in self._hosts
        if origin and origin not in (f"http://{authority}", f"https://{authority}") and not proxied:
            raise web.HTTPForbidden(text="Requests from other sites are not allowed.\n")
        if self._token is None or (request.method, request.path) == ("POST", "/sign-in"):
            return
        if request.path == "/" and "token" in request.query:
            typed = request.rel_url.raw_query_string.partition("token=")[2]  # in which a + is no space
            self.sign_in(request, request.query["token"], typed, unquote(typed))
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if _equal(request.cookies.get(self._cookie_name, ""), self._cookie) or _equal(bearer, self._token):
            return
        if request.path == "/":
            raise sign_in_page(WRONG if bearer else CHANGED if "changed" in request.query else MISSING)
        raise web.HTTPUnauthorized(text=f"{WRONG}\n" if bearer else "Open this page once as /?token=YOUR_TOKEN.\n")

    def sign_in(self, request: web.Request, *readings: str) -> NoReturn:
        """`readings` are what the token that was given may mean. Raises the response."""
        if self._token is not None and not any(_equal(each.strip(), self._token.strip()) for each in readings):
            raise sign_in_page(WRONG)
        redirect, secure = web.HTTPSeeOther("./"), request.headers.get("X-Forwarded-Proto") == "https"
        redirect.set_cookie(self._cookie_name, self._cookie, httponly=True, samesite="Lax", secure=secure)
        raise redirect

    def _is_ours(self, host: str) -> bool:
        if is_loopback(host) or host in self._hosts:
            return True
        return not is_loopback(self.bind) and (_is_address(host) or host in (self.bind, socket.gethostname().lower()))


def _equal(given: str, wanted: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), wanted.encode())
