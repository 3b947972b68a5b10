"""`kalmand cluster`: NATS servers, workers and a gateway on this machine, to try."""

import argparse
import asyncio
import shlex
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from kalmand.cli.cluster_flags import add_partitions_argument, cluster_config
from kalmand.cli.daemon_flags import add_process_arguments, add_socket_arguments, run_to_the_end
from kalmand.cli.filter_flags import add_filter_arguments, given_flags
from kalmand_protocols import KalmandError

if TYPE_CHECKING:
    from kalmand.cluster.gateway.gateway import Gateway

_MOST_WORKERS = 64
_SECURITY = ("user", "password_file", "token_file", "credentials", "tls_ca", "tls_cert", "tls_key")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--workers", type=int, default=2, metavar="N", help="(default: %(default)s)")
    add("--servers", type=int, default=3, choices=(1, 3, 5), help="NATS servers (default: %(default)s)")
    add(
        "--state-dir",
        dest="data_dir",
        metavar="DIR",
        help="keep the servers' data here, and go on from it (default: a temporary folder)",
    )
    add_partitions_argument(parser)
    add_filter_arguments(parser)
    add_socket_arguments(parser)
    add_process_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from kalmand.cluster import local
    from kalmand.cluster.gateway.gateway import Gateway

    if not 0 <= args.workers <= _MOST_WORKERS:
        raise KalmandError(f"--workers {args.workers}: should be 0 to {_MOST_WORKERS}")
    if secured := [key for key in _SECURITY if getattr(cluster_config(args).cluster, key)]:
        raise KalmandError(f"cluster.{secured[0]} is for your own servers; use `kalmand gateway` and `kalmand worker`")
    with ExitStack() as stack:
        folder = Path(args.data_dir or stack.enter_context(tempfile.TemporaryDirectory(prefix="kalmand-cluster-")))
        if (found := len(list(folder.glob("nats-?")))) not in (0, args.servers):
            raise KalmandError(f"{folder} has the data of {found} server(s), so it needs --servers {found}")
        servers = local.Servers(folder, args.servers)
        args.nats = servers.urls
        config = cluster_config(args)
        if "replicas" in config.cluster.model_fields_set and config.cluster.replicas > args.servers:
            raise KalmandError(f"cluster.replicas = {config.cluster.replicas} needs that many --servers")
        gateway = Gateway(config, partial(cluster_config, args) if args.config else None)
        stack.callback(servers.stop)
        servers.start()
        children = {f"NATS server {url}": servers.processes[n] for n, url in enumerate(servers.urls)}

        flags = given_flags(args, ("config", "log_format", "log_level"))
        joining = [f"--nats={','.join(servers.urls)}", *(f"--{k.replace('_', '-')}={v}" for k, v in flags.items())]
        workers: list[subprocess.Popen[bytes]] = []
        stack.callback(local.end, workers)
        for number, port in enumerate(local.free_ports(args.workers), 1):
            own = [f"--name=worker-{number}", f"--http=127.0.0.1:{port}"]
            workers.append(local.spawn([sys.executable, "-P", "-m", "kalmand", "worker", *joining, *own]))
            children[f"worker-{number}"] = workers[-1]
        for name, process in children.items():
            print(f"{name}: process {process.pid}")
        print(f"Kill any of them to see a failover. To add a worker:\n  kalmand worker {shlex.join(joining)}")
        print("Ctrl-C stops the cluster.", flush=True)
        return run_to_the_end(config, _serve(gateway, children))


async def _serve(gateway: Gateway, children: dict[str, subprocess.Popen[bytes]]) -> None:
    from kalmand.serving.monitoring.logs import log

    serving = asyncio.create_task(gateway.run())
    while not (await asyncio.wait([serving], timeout=0.5))[0]:
        for name in [name for name, process in children.items() if process.poll() is not None]:
            log.warning("%s ended with status %d", name, children.pop(name).returncode)
    serving.result()
