"""The page that asks for the token. It stands alone, as none of the console's files is served without one."""

import base64
import hashlib

from aiohttp import web

MISSING = "This console needs its token."
WRONG = "That is not this console's token."
CHANGED = "The console's token has changed, so please enter the new one."

_STYLE = (
    "body{display:grid;place-content:center;gap:12px;height:90vh;background:#0b1118;color:#d5dfe9;font:15px system-ui}"
    "input,button{font:inherit;padding:6px}:root{color-scheme:dark}"
)
_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>kalmand console</title><link rel="icon" href="data:,"><style>{style}</style>
<h1>kalmand</h1><p role="alert">{text}</p>
<form method="post" action="sign-in">
<input name="token" type="password" aria-label="Token" placeholder="Token" required autofocus> <button>Sign in</button>
</form>
"""
_DIGEST = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
_POLICY = f"default-src 'none'; img-src data:; style-src 'sha256-{_DIGEST}'; form-action 'self'; frame-ancestors 'none'"


def sign_in_page(text: str) -> web.HTTPUnauthorized:
    headers = {"Content-Security-Policy": _POLICY, "Referrer-Policy": "strict-origin", "Cache-Control": "no-store"}
    return web.HTTPUnauthorized(text=_PAGE.format(style=_STYLE, text=text), content_type="text/html", headers=headers)
