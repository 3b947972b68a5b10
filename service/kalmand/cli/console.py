"""`kalmand console`: serve the web console."""

import argparse
import asyncio
import os
import threading
from pathlib import Path

from kalmand.cli.client_flags import add_connection_arguments, keys_from_arguments, until_signalled
from kalmand_protocols import CONSOLE_ADDRESS


def address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65536):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form HOST:PORT")
    return host.strip("[]").lower() or "127.0.0.1", int(port)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--http",
        type=address,
        default=CONSOLE_ADDRESS,
        metavar="HOST:PORT",
        help="where to listen (default: %(default)s)",
    )
    add("--token-file", metavar="FILE", help="holds the token that is needed beyond loopback; or KALMAND_CONSOLE_TOKEN")
    add("--allow-host", action="append", default=[], metavar="NAME", help="a name by which browsers reach the console")
    add("--allow-control", action="store_true", help="let those who have the token change tracks and POST measurements")
    add("--archive", type=Path, metavar="DIR", help="what `export parquet` keeps, for tracks' pasts and for playback")
    add("--map", action="append", default=[], type=Path, metavar="FILE", help="GeoJSON to draw; may be repeated")
    add("--tiles", metavar="URL", help="map tiles, as https://HOST/{z}/{x}/{y}.png (default: none are fetched)")
    add("--tiles-credit", default="", metavar="TEXT", help="the attribution that the tiles' source asks for")
    add_connection_arguments(parser, "to", "results", "control", timeout=False)


def run(args: argparse.Namespace) -> int:
    with until_signalled() as stop:
        asyncio.run(_serve(args, stop))
    return 0


async def _serve(args: argparse.Namespace, stop: threading.Event) -> None:
    from kalmand_clients.console import Access, Tiles, read_map, serving
    from kalmand_clients.picture import Follower, Picture

    token = os.environ.get("KALMAND_CONSOLE_TOKEN") or None
    if args.token_file:
        token = Path(args.token_file).read_text("utf-8-sig", "replace").strip()
    host, port = args.http
    access = Access(host, token, args.allow_host, args.allow_control)
    tiles = Tiles(args.tiles, args.tiles_credit) if args.tiles else None
    maps = [read_map(path) for path in args.map]
    async with (
        Follower(Picture(history=True), args.results, args.control, keys_from_arguments(args)) as follower,
        serving(follower, access, port, tiles, maps, args.archive, args.to) as url,
    ):
        print(f"Console: {url}{'?token=YOUR_TOKEN' if token else ''}", flush=True)
        while follower.running and not stop.is_set():
            await asyncio.sleep(0.1)
